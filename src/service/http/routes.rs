//! The JSON API, version 1.

use std::sync::Arc;

use axum::{
    Json,
    http::{Method, StatusCode, header},
    response::{IntoResponse, Response},
};
use jiff::SignedDuration;
use serde::Serialize;

use super::{
    access::Access,
    api::{Api, Call, Operation, RouteScope},
};
use crate::{
    catalog::CatalogFile,
    input::sensor_list::read_list,
    service::{
        api_error::{ApiError, ApiResult},
        conditions::Conditions,
        model::{NextStage, *},
        proposals::Steering,
        requests::writes::Write,
        selector::Selector,
        store::PAGE_BYTES,
        workspace::WorkspaceSnapshot,
    },
    support::text::clip,
    validation::{Address, Item, Patch},
    wire::{Resync, TrialState},
};

/// A change that is repeated for more than these counts as a large request.
const FEW_SENSORS: usize = 10;

fn get(path: &'static str, summary: &'static str) -> Operation {
    Operation::new(Method::GET, path, summary)
}

fn post(path: &'static str, summary: &'static str) -> Operation {
    Operation::new(Method::POST, path, summary)
}

fn delete(path: &'static str, summary: &'static str) -> Operation {
    Operation::new(Method::DELETE, path, summary)
}

/// Opens an operation that is not a `GET` to read tokens.
fn for_reader(operation: Operation) -> Operation {
    Operation {
        access: Access::Read,
        ..operation
    }
}

impl Call {
    /// Answers a read whose tag is the revision. `body` is not called for a client that has it.
    fn tagged<T: Serialize>(&self, revision: u64, body: impl FnOnce() -> T) -> ApiResult<Response> {
        let tag = [(header::ETAG, format!("\"{revision}\""))];
        if Conditions::of(&self.headers)?.is_unmodified(revision)? {
            return Ok((StatusCode::NOT_MODIFIED, tag).into_response());
        }
        Ok((tag, Json(body())).into_response())
    }

    pub(super) fn snapshot(&self) -> ApiResult<Arc<WorkspaceSnapshot>> {
        self.service.snapshot().workspace(&self.workspace).cloned()
    }

    pub(super) fn write(&self, mut options: WriteOptions) -> ApiResult<Write<'_>> {
        if options.dry_run {
            self.ticket.await_large_turn()?;
        }
        options.author = self.author_or(options.author);
        options.stage.clone_from(&self.repeated.stage);
        options.guard.clone_from(&self.repeated.guard);
        let trial = options
            .trial_ms
            .map(|ms| SignedDuration::from_millis(ms.cast_signed()));
        let mut write = Write {
            workspace: &self.workspace,
            reference: self.reference.clone(),
            conditions: Conditions::of(&self.headers)?,
            options,
        };
        if let Some(duration) = trial {
            write.explain_as(format!("trial of {duration:#}"));
        }
        Ok(write)
    }

    /// A token's name takes the place of the one that a request gives.
    fn author_or(&self, given: Option<String>) -> Option<String> {
        let given = given.map(|name| clip(&name, 200).into());
        self.caller.name.clone().or(given)
    }

    fn steer_trial(&self, steering: Steering, decision: TrialDecision) -> ApiResult<ChangeResult> {
        let write = self.write(WriteOptions {
            author: decision.author,
            message: decision.message,
            ..WriteOptions::default()
        })?;
        self.service
            .steer_trial(write, self.parameter("id"), steering)
    }

    fn enable_workspace(&self, enabled: bool) -> ApiResult<WorkspaceView> {
        let write = self.write(WriteOptions::default())?;
        self.service
            .enable_workspace(&write, self.parameter("workspace"), enabled)
    }

    /// For one that may reach the whole config, however short its body is.
    fn large_write(&self, options: WriteOptions) -> ApiResult<Write<'_>> {
        self.ticket.await_large_turn()?;
        self.write(options)
    }

    fn change(&self, options: WriteOptions, request: ChangeRequest) -> ApiResult<ChangeResult> {
        self.service.change(&self.write(options)?, &request)
    }

    fn key(&self) -> Address {
        Address::new(
            Some(self.parameter("sensor")).filter(|id| !id.is_empty()),
            self.parameter("name"),
        )
    }
}

pub(super) fn config(api: &mut Api) {
    api.add(
        get("/v1/me", "Who the caller is")
            .scope(RouteScope::Anyone)
            .on_any_instance(),
        |call, _: Nothing, _: Nothing| Ok(call.caller.clone()),
    );
    api.add(
        get("/v1/keys", "The catalog")
            .scope(RouteScope::Anyone)
            .on_any_instance(),
        |call, _: Nothing, _: Nothing| Ok(CatalogFile::from(&call.service.settings.catalog)),
    );
    let check = for_reader(post(
        "/v1/baseline-check",
        "Try a baseline file against the catalog; it is not kept",
    ));
    api.add_raw::<Nothing, serde_json::Value, BaselineCheck>(
        check.scope(RouteScope::Anyone).on_any_instance(),
        |call, _, body| {
            let catalog = &call.service.settings.catalog;
            Ok(Json(BaselineCheck::of(body.as_bytes(), catalog)?).into_response())
        },
    );
    let read_ids = for_reader(post(
        "/v1/sensor-list",
        "Read the ids in a list that a person has written",
    ));
    api.add(
        read_ids.scope(RouteScope::Anyone).on_any_instance(),
        |_, _: Nothing, SensorListText { text }| Ok(read_list(text.as_bytes())?),
    );
    api.add_raw::<ConfigQuery, Nothing, Overrides>(
        get("/config", "List overrides; the ETag is the revision").tagged(),
        |call, query, _| {
            let workspace = call.snapshot()?;
            call.tagged(workspace.revision, || workspace.overrides(&query))
        },
    );
    api.add_raw::<WriteOptions, Patch, ChangeResult>(
        Operation::new(Method::PATCH, "/config", "Apply a patch file"),
        |call, options, file| {
            Ok(
                Json(call.change(options, ChangeRequest::of_file(file.as_bytes())?)?)
                    .into_response(),
            )
        },
    );
    api.add_raw::<WriteOptions, Patch, ChangeResult>(
        Operation::new(
            Method::PUT,
            "/config",
            "Make the lasting overrides equal to a patch file, sending only what differs",
        ),
        |call, options, file| {
            let request = ChangeRequest::of_file(file.as_bytes())?;
            Ok(Json(
                call.service
                    .replace(&call.large_write(options)?, &request)?,
            )
            .into_response())
        },
    );
    api.add(
        get(
            "/effective",
            "List what workers read, with the layer that each value comes from",
        ),
        |call, query, _: Nothing| call.service.effective(&call.workspace, &query),
    );
    api.add(
        get(
            "/effective/{name}",
            "List what each known sensor reads for one key",
        ),
        |call, query, _: Nothing| {
            call.service
                .key_across_sensors(&call.workspace, call.parameter("name"), &query)
        },
    );
    api.add(
        get(
            "/sensors",
            "List the sensors that have overrides, or all that are known",
        ),
        |call, query, _: Nothing| call.service.sensors(&call.workspace, &query),
    );
    api.add(
        post(
            "/changes",
            "Set and delete any number of values in one step",
        ),
        Call::change,
    );
    api.add(
        post(
            "/values",
            "Make one change to many sensors, or change single fields",
        ),
        |call, options, request: ValuesRequest| {
            if !request.matching.is_empty() || request.sensors.len() > FEW_SENSORS {
                call.ticket.await_large_turn()?;
            }
            call.service.change_values(&call.write(options)?, &request)
        },
    );
    api.add_raw::<Nothing, Nothing, Patch>(
        get(
            "/export",
            "The lasting overrides as a patch, in a stable order; the ETag is the revision",
        )
        .tagged(),
        |call, _, _| {
            let workspace = call.snapshot()?;
            call.tagged(workspace.revision, || {
                workspace.overrides(&ConfigQuery::default()).to_patch()
            })
        },
    );
    for path in ["/config/app/{name}", "/config/sensors/{sensor}/{name}"] {
        api.add_raw::<Nothing, Nothing, OneOverride>(
            get(
                path,
                "Show one key's overrides, or one field of them; the ETag is the revision",
            )
            .tagged(),
            |call, _, _| {
                let found = call.snapshot()?.one_override(call.key())?;
                call.tagged(found.revision, || found)
            },
        );
        api.add(
            Operation::new(
                Method::PUT,
                path,
                "Set one value, or one field of it as KEY.FIELD",
            ),
            |call, options, OneValue { value, ttl_ms }| {
                let Address { sensor, name } = call.key();
                let request = ValuesRequest {
                    sensors: Vec::from_iter(sensor),
                    set: vec![Item { name, value }],
                    ttl_ms,
                    ..ValuesRequest::default()
                };
                call.service.change_values(&call.write(options)?, &request)
            },
        );
        api.add(
            delete(path, "Delete one override"),
            |call, options, _: Nothing| {
                call.change(
                    options,
                    ChangeRequest {
                        delete: vec![call.key()],
                        ..ChangeRequest::default()
                    },
                )
            },
        );
    }
    api.add(
        delete(
            "/config/sensors/{sensor}",
            "Delete all of a sensor's overrides",
        ),
        |call, options, _: Nothing| {
            call.change(
                options,
                ChangeRequest {
                    drop_sensors: vec![call.parameter("sensor").into()],
                    ..ChangeRequest::default()
                },
            )
        },
    );
    api.add(
        post(
            "/rollback",
            "Make an earlier revision's overrides hold again, as one new revision",
        ),
        |call, options, RollbackRequest { revision }| {
            call.service.rollback(call.large_write(options)?, revision)
        },
    );
    api.add(
        post(
            "/revert",
            "Take back one revision's changes, as a new revision",
        ),
        |call, options, RevertRequest { revision }| {
            call.service.revert(call.large_write(options)?, revision)
        },
    );
    api.add(
        post(
            "/v1/import",
            "Store what upstream's API has that is not just the baseline",
        )
        .scope(RouteScope::Service),
        |call, options, request| call.service.import(call.large_write(options)?, &request),
    );
    api.add(
        get("/history", "List changes, newest first"),
        |call, query, _: Nothing| call.service.history(&call.workspace, query),
    );
    api.add(
        get("/diff", "Compare two revisions"),
        |call, query, _: Nothing| call.service.diff(&call.workspace, &query),
    );
    api.add(
        get("/fleet", "List replicas and their workers"),
        |call, FleetQuery { label }, _: Nothing| {
            let labels = label
                .unwrap_or_default()
                .parse()
                .map_err(ApiError::bad_request)?;
            let mut fleet = call.service.fleet(&call.workspace)?;
            fleet
                .replicas
                .retain(|replica| replica.labels.include(&labels));
            Ok(fleet)
        },
    );
    api.add(
        post(
            "/resync",
            "Make one replica, or all, take the service's overrides in place of their own",
        ),
        |call, _: Nothing, resync: Resync| {
            call.service
                .resync(&call.workspace, &resync)
                .map(|()| Nothing {})
        },
    );
    api.add(
        get(
            "/updates/{reference}",
            "How far a change has spread; `latest` names the last one",
        ),
        |call, _: Nothing, _: Nothing| {
            call.service
                .rollout(&call.workspace, call.parameter("reference"))
        },
    );
}

pub(super) fn trials(api: &mut Api) {
    api.add(
        get("/trials", "List trials, newest first"),
        |call, _: Nothing, _: Nothing| {
            let trials = call.snapshot()?.trials.list().cloned().collect();
            Ok(TrialList { trials })
        },
    );
    api.add(
        get("/trials/{id}", "Show a trial"),
        |call, _: Nothing, _: Nothing| call.service.trial(&call.workspace, call.parameter("id")),
    );
    api.add(
        post("/trials/{id}/keep", "Make a trial's change lasting now").proposes(),
        |call, decision, _: Nothing| call.steer_trial(Steering::End(TrialState::Kept), decision),
    );
    api.add(
        post("/trials/{id}/end", "Take a trial's change back now").proposes(),
        |call, decision, _: Nothing| {
            call.steer_trial(Steering::End(TrialState::TakenBack), decision)
        },
    );
    api.add(
        post(
            "/trials/{id}/pause",
            "Hold a trial in its stage, where it is still judged",
        )
        .proposes(),
        |call, decision, _: Nothing| call.steer_trial(Steering::Pause, decision),
    );
    api.add(
        post("/trials/{id}/resume", "Let a paused trial's time run again").proposes(),
        |call, decision, _: Nothing| call.steer_trial(Steering::Resume, decision),
    );
    api.add(
        post("/trials/{id}/next", "Begin a trial's next stage now").proposes(),
        |call,
         NextStage {
             from,
             message,
             author,
         },
         _: Nothing| {
            call.steer_trial(Steering::Next { from }, TrialDecision { message, author })
        },
    );
}

pub(super) fn workspaces(api: &mut Api) {
    api.add(
        get("/v1/workspaces", "List workspaces").scope(RouteScope::Anyone),
        |call, _: Nothing, _: Nothing| call.service.workspaces(call.caller.workspace.as_deref()),
    );
    api.add(
        post("/v1/workspaces", "Create a workspace from the template")
            .scope(RouteScope::Service)
            .proposes()
            .creates(),
        |call, _: Nothing, new| {
            let write = call.write(WriteOptions::default())?;
            call.service.create_workspace(&write, &new)
        },
    );
    api.add(
        post(
            "/v1/workspaces/{workspace}/disable",
            "Refuse a workspace's requests",
        )
        .scope(RouteScope::Service)
        .proposes(),
        |call, _: Nothing, _: Nothing| call.enable_workspace(false),
    );
    api.add(
        post(
            "/v1/workspaces/{workspace}/enable",
            "Take a workspace's requests again",
        )
        .scope(RouteScope::Service)
        .proposes(),
        |call, _: Nothing, _: Nothing| call.enable_workspace(true),
    );
    api.add(
        delete(
            "/v1/workspaces/{workspace}",
            "Delete a workspace and all that it has",
        )
        .scope(RouteScope::Service)
        .proposes(),
        |call, _: Nothing, _: Nothing| {
            let name = call.parameter("workspace");
            let tokens = call.context.tokens.load();
            Ok(DeletedWorkspace {
                bound_tokens: tokens
                    .as_ref()
                    .map(|tokens| tokens.bound_to(name))
                    .unwrap_or_default(),
                ..call
                    .service
                    .delete_workspace(&call.write(WriteOptions::default())?, name)?
            })
        },
    );
}

pub(super) fn subscriptions(api: &mut Api) {
    api.add(
        get("/events", "List events, oldest first"),
        |call, query: EventQuery, _: Nothing| {
            let selector = Selector::of_query(&query)?;
            Ok(call.service.read(&call.workspace)?.events(
                &call.workspace,
                &selector,
                query.after,
                PAGE_BYTES,
            )?)
        },
    );
    api.add(
        get("/subscriptions", "List subscriptions"),
        |call, query, _: Nothing| {
            let subscriptions = call.service.subscriptions(&call.workspace, &query)?;
            Ok(SubscriptionList { subscriptions })
        },
    );
    api.add(
        post("/subscriptions", "Subscribe").creates(),
        |call, _: Nothing, new| call.service.subscribe(&call.workspace, new, &call.caller),
    );
    api.add(
        get("/subscriptions/{id}", "Show a subscription"),
        |call, _: Nothing, _: Nothing| {
            call.service
                .subscription(&call.workspace, call.parameter("id"))
        },
    );
    api.add(
        delete(
            "/subscriptions/{id}",
            "End a subscription, and those that belong to it",
        ),
        |call, _: Nothing, _: Nothing| {
            call.service
                .unsubscribe(&call.workspace, call.parameter("id"))
        },
    );
    api.add(
        get("/subscriptions/{id}/peek", "Look at the head of a queue"),
        |call, PeekQuery { limit }, _: Nothing| {
            call.service
                .peek(&call.workspace, call.parameter("id"), limit)
        },
    );
    // The queue itself says which read token may do these.
    api.add(
        for_reader(post(
            "/subscriptions/{id}/take",
            "Take a batch from a queue",
        ))
        .with_optional_body(),
        |call, _: Nothing, take| {
            call.service
                .take(&call.workspace, call.parameter("id"), &take, &call.caller)
        },
    );
    api.add(
        for_reader(post(
            "/subscriptions/{id}/confirm",
            "Remove taken events from a queue",
        )),
        |call, _: Nothing, Confirm { through }| {
            call.service
                .confirm(&call.workspace, call.parameter("id"), through, &call.caller)
        },
    );
}
