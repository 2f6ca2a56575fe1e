//! `workspace`: creating, listing, disabling, enabling and deleting them.

use clap::{Args, Subcommand};
use ureq::http::Method;

use super::{
    Result,
    client::{Server, escaped},
    flags::Json,
    output,
    repeat::WriteRequest,
};
use crate::{
    service::model::{
        DeletedWorkspace, Names, NewWorkspace, Nothing, WorkspaceList, WorkspaceView,
    },
    support::text::to_json,
};

#[derive(Subcommand)]
pub(super) enum Command {
    /// Create a workspace and its topic, with the overrides of __template__
    #[command(after_help = "Example:\n  mdx-config workspace create north")]
    Create {
        #[command(flatten)]
        named: Named,
        /// Use the topic even if it exists and has someone else's records
        #[arg(long)]
        adopt: bool,
    },
    /// List the workspaces
    #[command(after_help = "Example:\n  mdx-config workspace list --json")]
    List(Flags),
    /// Refuse a workspace's requests and updates; its workers keep their config
    #[command(after_help = "Example:\n  mdx-config workspace disable north")]
    Disable(Named),
    /// Take a workspace's requests and updates again
    #[command(after_help = "Example:\n  mdx-config workspace enable north")]
    Enable(Named),
    /// Delete a workspace with its overrides, history and subscriptions, and its topic if the
    /// service created that
    #[command(after_help = "Example:\n  mdx-config workspace delete north")]
    Delete(Named),
}

#[derive(Args)]
pub(super) struct Named {
    /// 1 to 63 of a-z, 0-9, - and _
    name: String,
    #[command(flatten)]
    flags: Flags,
}

#[derive(Args)]
pub(super) struct Flags {
    #[command(flatten)]
    format: Json,
    #[command(flatten)]
    server: Server,
}

impl Command {
    pub fn run(self) -> Result {
        let (Named { name, flags }, done) = match &self {
            Self::List(flags) => return list(flags),
            Self::Create { named, .. } => (named, "created"),
            Self::Disable(named) => (named, "disabled"),
            Self::Enable(named) => (named, "enabled"),
            Self::Delete(named) => (named, "deleted"),
        };
        crate::topic::workspace::check_name(name)?;
        let client = flags.server.client(None)?;
        let path = format!("/workspaces/{}", escaped(name));
        let (method, path, body) = match &self {
            Self::Create { adopt, .. } => {
                let new = NewWorkspace {
                    name: name.clone(),
                    adopt: *adopt,
                };
                (Method::POST, "/workspaces".into(), to_json(&new))
            }
            Self::Disable(_) => (Method::POST, path + "/disable", "{}".into()),
            Self::Enable(_) => (Method::POST, path + "/enable", "{}".into()),
            Self::Delete(_) | Self::List(_) => (Method::DELETE, path, String::new()),
        };
        let response = client.write(&WriteRequest {
            method,
            path: &path,
            query: &Nothing {},
            body,
            condition: None,
            timeout: None,
        });
        let response: serde_json::Value = response
            .and_then(|response| response.succeeded()?.read())
            .map_err(|failure| failure.or_ask("workspace list"))?;
        let deleted: DeletedWorkspace =
            serde_json::from_value(response.clone()).unwrap_or_default();
        if !deleted.bound_tokens.is_empty() {
            let names = Names::from_iter(&deleted.bound_tokens);
            output::to_stderr(
                "warning",
                format_args!(
                    "the tokens that are bound to {name} ({names}) will also open a later \
                     workspace of that name; take them out of the tokens file"
                ),
            );
        }
        if flags.format.json {
            return output::json(&response);
        }
        output::line(format_args!("{done} workspace {name}"))?;
        if let Some(cause) = &deleted.topic_kept {
            output::line(format_args!("the topic {} stays: {cause}", deleted.topic))?;
        }
        Ok(())
    }
}

fn list(flags: &Flags) -> Result {
    let list: WorkspaceList = flags.server.client(None)?.get("/workspaces", &Nothing {})?;
    if flags.format.json {
        return output::json(&list);
    }
    let row = |workspace: WorkspaceView| {
        [
            workspace.name,
            if workspace.enabled {
                "enabled"
            } else {
                "disabled"
            }
            .into(),
            workspace.revision.to_string(),
            workspace.topic,
        ]
    };
    output::table(
        ["WORKSPACE", "STATE", "REVISION", "TOPIC"],
        list.workspaces.into_iter().map(row),
    )
}
