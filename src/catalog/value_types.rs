//! The enums and structs that built-in keys are read as.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use validator::{Validate, ValidationError};

use super::Rule;

/// The value of [`IMAGE_LOCATION_MODE`](super::keys::IMAGE_LOCATION_MODE).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ImageLocationMode {
    /// The middle of the box.
    Center,
    /// The middle of the box's lower edge.
    BottomCenter,
}

impl ImageLocationMode {
    pub(super) fn rule() -> Rule<Self> {
        Rule::choice([
            ("center", Self::Center),
            ("bottom_center", Self::BottomCenter),
        ])
    }
}

/// The value of [`ROI_EVENT_DETECTION_MODE`](super::keys::ROI_EVENT_DETECTION_MODE).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum RoiEventDetectionMode {
    /// Test the object's coordinate.
    Coordinate,
    /// Test the object's bounding box.
    Bbox,
}

impl RoiEventDetectionMode {
    pub(super) fn rule() -> Rule<Self> {
        Rule::choice([("coordinate", Self::Coordinate), ("bbox", Self::Bbox)])
    }
}

/// Upstream puts no bounds on these fields, so a value that it takes is refused only if not finite.
fn finite(number: f64) -> Result<(), ValidationError> {
    if number.is_finite() {
        Ok(())
    } else {
        Err(ValidationError::new("finite"))
    }
}

/// Declares a struct with each field's default beside it.
macro_rules! structured {
    ($(#[$meta:meta])* $name:ident { $($(#[$($attribute:tt)*])* $field:ident: $type:ident = $default:expr,)* }) => {
        $(#[$meta])*
        #[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema, Validate)]
        #[serde(default, rename_all = "camelCase")]
        #[non_exhaustive]
        pub struct $name {
            $($(#[$($attribute)*])* pub $field: $type,)*
        }

        impl Default for $name {
            fn default() -> Self {
                Self { $($field: $default,)* }
            }
        }
    };
}

structured! {
    /// The value of [`ANOMALY_SPEED_VIOLATION`](super::keys::ANOMALY_SPEED_VIOLATION).
    SpeedViolationConfig {
        /// Whether the check runs.
        enable: bool = true,
        /// The speed limit, in miles an hour.
        #[validate(custom(function = finite))]
        mph_threshold: f64 = 90.0,
        /// Seconds that the condition must last.
        #[validate(custom(function = finite))]
        time_interval_sec_threshold: f64 = 5.0,
    }
}

structured! {
    /// The value of [`ANOMALY_UNEXPECTED_STOP`](super::keys::ANOMALY_UNEXPECTED_STOP).
    UnexpectedStopConfig {
        /// Whether the check runs.
        enable: bool = true,
        /// The speed, in miles an hour, under which an object has stopped.
        #[validate(custom(function = finite))]
        mph_threshold: f64 = 5.0,
        /// Seconds that the condition must last.
        #[validate(custom(function = finite))]
        time_interval_sec_threshold: f64 = 120.0,
    }
}

structured! {
    /// The value of [`ANOMALY_ABNORMAL_MOVEMENT`](super::keys::ANOMALY_ABNORMAL_MOVEMENT).
    AbnormalMovementConfig {
        /// Whether the check runs.
        enable: bool = true,
        /// Measure distance in a straight line instead of along the path.
        use_linear_distance: bool = false,
        /// Metres that the object must have moved.
        #[validate(custom(function = finite))]
        distance_meters_threshold: f64 = 20.0,
        /// Seconds that the condition must last.
        #[validate(custom(function = finite))]
        time_interval_sec_threshold: f64 = 5.0,
        /// Step, in points, when computing deviation.
        stride_deviation_computation: i64 = 5,
        /// Metres needed to compute deviation.
        #[validate(custom(function = finite))]
        distance_meters_threshold_deviation_computation: f64 = 10.0,
        /// Relative deviation from which movement is abnormal.
        #[validate(custom(function = finite))]
        abnormal_relative_threshold: f64 = 2.0,
        /// Relative deviation up to which movement is considered.
        #[validate(custom(function = finite))]
        abnormal_relative_max_threshold: f64 = 10.0,
        /// Whether a change of direction counts.
        abnormal_relative_direction_change_enable: bool = true,
        /// Degrees that make a change of direction.
        #[validate(custom(function = finite))]
        change_in_direction_degree: f64 = 30.0,
    }
}

structured! {
    /// The value of [`ANOMALY_FALL_RISK`](super::keys::ANOMALY_FALL_RISK).
    FallRiskConfig {
        /// Upstream's detector does not read it.
        enable: bool = true,
        /// Observations that confirm the start.
        n_confirm_start: i64 = 10,
        /// Observations that confirm the end.
        n_confirm_end: i64 = 50,
    }
}

structured! {
    /// The value of [`ANOMALY_LACK_MOVEMENT`](super::keys::ANOMALY_LACK_MOVEMENT).
    LackMovementConfig {
        /// Upstream's detector does not read it.
        enable: bool = true,
        /// Seconds of lying down without a break.
        #[validate(custom(function = finite))]
        duration_threshold: f64 = 120.0,
    }
}
