//! Reading a trial's guards before it starts.

use crate::{
    service::{
        api_error::{ApiError, ApiResult},
        guards::{Guard, Prometheus},
    },
    support::{sync::spawn, text::clip},
};

const MOST: usize = 10;
const QUOTED_QUERY: usize = 500;

pub(super) struct FirstReading {
    /// See [`TrialTerms::guards_read_at`](crate::wire::TrialTerms::guards_read_at).
    pub time: Option<f64>,
    pub warnings: Vec<String>,
}

pub(super) fn parse_guards(texts: &[String]) -> ApiResult<Vec<(&str, Guard)>> {
    if texts.len() > MOST {
        return Err(ApiError::bad_request(format_args!(
            "a trial can have {MOST} guards"
        )));
    }
    let guards = texts.iter().map(|text| Ok((text.trim(), text.parse()?)));
    guards
        .collect::<Result<_, String>>()
        .map_err(ApiError::bad_request)
}

/// `replicas` are those of the first stage. An `Err` says why the trial cannot start. It blocks.
pub(super) fn read_first(
    guards: &[(&str, Guard)],
    replicas: &[&str],
    prometheus: Option<&Prometheus>,
) -> Result<FirstReading, String> {
    let mut first = FirstReading {
        time: None,
        warnings: Vec::new(),
    };
    if guards.is_empty() {
        return Ok(first);
    }
    let prometheus =
        prometheus.ok_or("a guard needs a service that was started with --prometheus")?;
    let queries = Vec::from_iter(guards.iter().map(|(_, guard)| guard.query_for(replicas)));
    // Side by side, since the write holds up all after it.
    let asking = Vec::from_iter(queries.iter().cloned().map(|query| {
        let prometheus = prometheus.clone();
        spawn("mdx-guard", move || prometheus.query(&query, None))
    }));
    for (((text, guard), query), asking) in guards.iter().zip(queries).zip(asking) {
        let unusable = |why| format!("the guard {text} cannot be used: {why}");
        let answer = asking.ok().and_then(|asking| asking.join().ok());
        let samples = answer
            .unwrap_or(Err("no thread could ask for it".into()))
            .map_err(unusable)?;
        let check = guard.check(&samples, &samples).map_err(|why| {
            if guard.names_replicas() {
                unusable(format!(
                    "{why}. It was asked as {}",
                    clip(&query, QUOTED_QUERY)
                ))
            } else {
                unusable(why)
            }
        })?;
        if !check.holds {
            return Err(format!(
                "the guard {text} is false already: {}",
                check.words
            ));
        }
        let warning = guard.warning_for(&samples);
        first
            .warnings
            .extend(warning.map(|warning| format!("the guard {text} {warning}")));
        first.time = first.time.or(Some(samples.time));
    }
    Ok(first)
}
