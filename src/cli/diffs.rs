//! Printing changes: what workers read before, and what they read after.

use indexmap::IndexSet;

use super::{Result, output};
use crate::{
    config::Layer,
    service::model::{OverrideLayers, Reading, TemporaryValue, ValueChange},
    support::text::delimited,
};

pub(super) fn print_changes(changes: &[ValueChange]) -> Result {
    for change in changes {
        if stays_held_back(change) {
            continue;
        }
        print_values(change.beneath.as_deref().unwrap_or(change))?;
        if change.beneath.is_some()
            && let Some(temporary) = &change.new.temporary
            && temporary
                .replicas
                .as_ref()
                .is_none_or(|replicas| replicas.count > 0)
        {
            output::line(format_args!(
                "    hidden {} by the temporary override {}",
                describe_scope(temporary),
                delimited(&temporary.value)
            ))?;
        }
        if let Some(sensors) = &change.unreached {
            output::line(format_args!(
                "    does not reach sensors with a value of their own: {sensors}"
            ))?;
        }
        if let Some(sensors) = &change.partly_reached {
            output::line(format_args!(
                "    does not reach these on replicas whose baseline gives them a value: {sensors}"
            ))?;
        }
    }
    Ok(())
}

fn print_values(change: &ValueChange) -> Result {
    if change
        .after
        .iter()
        .chain(&change.before)
        .any(|reading| !reading.fields.is_empty())
    {
        return print_fields(change);
    }
    output::line(format_args!(
        "  {}: {} -> {}",
        change.address(),
        describe_side(change, &change.old, &change.before),
        describe_side(change, &change.new, &change.after)
    ))
}

/// For changes whose old values only the service knows.
pub(super) fn print_new_values(changes: &[ValueChange]) -> Result {
    for change in changes {
        output::line(format_args!(
            "  {}: (unknown) -> {}",
            change.address(),
            describe_overrides(&change.new)
        ))?;
    }
    Ok(())
}

pub(super) fn describe_overrides(layers: &OverrideLayers) -> String {
    let lasting = layers.value.as_deref().map(delimited);
    let Some(temporary) = &layers.temporary else {
        return lasting.unwrap_or("(no override)".into()).into();
    };
    let when = if temporary.replicas.is_some() {
        "otherwise"
    } else {
        "then"
    };
    let beneath = lasting.map(|value| format!(", {when} {value}"));
    format!(
        "{} ({}{})",
        delimited(&temporary.value),
        describe_scope(temporary),
        beneath.unwrap_or_default()
    )
}

/// A trial's renewal gives such a value only a later end.
fn stays_held_back(ValueChange { old, new, .. }: &ValueChange) -> bool {
    let is_held_back = |layers: &OverrideLayers| {
        let replicas = layers
            .temporary
            .as_ref()
            .and_then(|temporary| temporary.replicas.as_ref());
        replicas.is_some_and(|replicas| replicas.count == 0)
    };
    old.value == new.value && is_held_back(old) && is_held_back(new)
}

/// Where and for how long it runs.
fn describe_scope(temporary: &TemporaryValue) -> String {
    match &temporary.replicas {
        None => format!("until {}", temporary.until),
        Some(replicas) if replicas.count == 0 => "held back for a later stage".into(),
        Some(replicas) => format!("on {replicas} until {}", temporary.until),
    }
}

fn describe_side(change: &ValueChange, layers: &OverrideLayers, readings: &[Reading]) -> String {
    // A service of release 0.1.0 gives no readings.
    if readings.is_empty() || *layers != OverrideLayers::default() {
        return describe_overrides(layers);
    }
    let describe = |reading: &Reading| match &reading.value {
        Some(value) => format!("{} ({})", delimited(value), origin(change, reading)),
        None => format!("({})", origin(change, reading)),
    };
    Vec::from_iter(readings.iter().map(describe)).join(" or ")
}

/// Where a value comes from, and on which replicas if not on all.
fn origin(change: &ValueChange, reading: &Reading) -> String {
    let layer = match reading.layer {
        None => "no override; baseline not known".into(),
        Some(Layer::Default) if reading.value.is_none() => "not set".into(),
        Some(Layer::Default) => "built-in default".into(),
        Some(layer) if reading.sensor != change.sensor => format!("{layer} of default"),
        Some(layer) => layer.to_string(),
    };
    layer + &on_replicas(reading)
}

fn on_replicas(reading: &Reading) -> String {
    reading
        .replicas
        .as_ref()
        .map(|replicas| format!(" on {replicas}"))
        .unwrap_or_default()
}

fn print_fields(change: &ValueChange) -> Result {
    let origins = |layers: &OverrideLayers, readings: &[Reading]| match &layers.temporary {
        Some(temporary) => format!("temporary {}", describe_scope(temporary)),
        None => Vec::from_iter(readings.iter().map(|reading| origin(change, reading))).join(" or "),
    };
    output::line(format_args!(
        "  {}: {} -> {}",
        change.address(),
        origins(&change.old, &change.before),
        origins(&change.new, &change.after)
    ))?;
    let fields = change
        .after
        .iter()
        .chain(&change.before)
        .flat_map(|reading| &reading.fields);
    let names: IndexSet<&str> = fields.map(|field| &*field.name).collect();
    let mut is_any_changed = false;
    for name in names {
        let before = describe_field(&change.before, name);
        let after = describe_field(&change.after, name);
        if before != after {
            is_any_changed = true;
            output::line(format_args!("    {name}: {before} -> {after}"))?;
        }
    }
    if is_any_changed {
        Ok(())
    } else {
        output::line("    every field stays as it is")
    }
}

fn describe_field(readings: &[Reading], name: &str) -> String {
    let value_in = |reading: &Reading| match reading.fields.iter().find(|field| field.name == name)
    {
        Some(field) => delimited(&field.value).into_owned(),
        None if reading.layer.is_none() => "(not known)".into(),
        None => "(not set)".into(),
    };
    let values: Vec<String> = readings.iter().map(value_in).collect();
    match &values[..] {
        [first, others @ ..] if others.iter().all(|other| other == first) => first.clone(),
        _ => {
            let each = values.iter().zip(readings);
            Vec::from_iter(each.map(|(value, reading)| format!("{value}{}", on_replicas(reading))))
                .join(" or ")
        }
    }
}
