//! Reading a trial's guards before it starts.

use crate::service::{
    api_error::{ApiError, ApiResult},
    guards::{Guard, Prometheus},
};

const MOST: usize = 10;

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
    for (text, guard) in guards {
        let prometheus =
            prometheus.ok_or("a guard needs a service that was started with --prometheus")?;
        let unusable = |why| format!("the guard {text} cannot be used: {why}");
        let samples = prometheus
            .query(&guard.query_for(replicas), first.time)
            .map_err(unusable)?;
        let check = guard.check(&samples, Some(&samples)).map_err(unusable)?;
        if !check.holds {
            return Err(format!(
                "the guard {text} is false already: {}",
                check.words
            ));
        }
        if guard.is_empty_for(&samples) {
            first.warnings.push(format!(
                "the guard {text} cannot see a fall, since its value is 0 already"
            ));
        }
        first.time = Some(samples.time);
    }
    Ok(first)
}
