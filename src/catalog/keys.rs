//! The keys of VSS behavior-analytics, and the types that they are read as.

use std::{collections::BTreeSet, time::SystemTime};

use serde_json::{Map, Value};

pub use super::value_types::*;
use super::{AppKey, Key, KeyInfo, Rule, SensorKey};

/// The text of a structured value that has every field at its default.
fn defaults<T: Default + serde::Serialize>() -> String {
    crate::support::text::to_json(&T::default())
}

const COLLISION_DEFAULTS: &str = concat!(
    r#"{"enable":true,"targetClasses":["Vehicle"],"useDistanceStopCondition":false,"#,
    r#""stopTimeByDistanceThreshold":100.0,"stopDistanceGEOThreshold":0.5,"#,
    r#""stopDistanceImageThreshold":8.0,"useSpeedStopCondition":true,"stopSpeedThreshold":3.0,"#,
    r#""stopTimeBySpeedThreshold":120.0,"useAbnormalMovementCondition":true,"#,
    r#""distanceMetersThreshold":5.0,"iouThreshold":0.02,"alertTimeWindow":10,"#,
    r#""alertListTimeoutThreshold":86400,"maxNumberPastFrames":3600,"#,
    r#""ghostTimeThresholdMs":15000,"ghostDistanceMetersThreshold":2.0,"#,
    r#""ghostDistancePixelsThreshold":20.0}"#,
);

/// The keys that take any number here, and only an integer in upstream.
pub(crate) fn read_as_integers() -> [&'static KeyInfo; 5] {
    [
        EMBED_SENSOR_TTL_SEC.info(),
        EMBED_DOWNSAMPLE_MAX_INTERVAL_SEC.info(),
        PLAYBACK_START_UP_DELAY_SEC.info(),
        PLAYBACK_SIMULATION_TIMEDELTA_IN_MIN.info(),
        PLAYBACK_SIMULATION_FPS.info(),
    ]
}

crate::declare_keys! {
    /// Every key of this module.
    pub fn all {
        /// Emit each behavior once, when it ends, instead of on every update.
        BEHAVIOR_EMIT_ONCE: AppKey<bool> =
            Key::new("behaviorEmitOnce", Rule::boolean()).default("false");
        /// Trajectory points that one behavior may hold. Beyond that, every other point is removed
        /// and new ones are sampled half as often, so the track keeps its start.
        BEHAVIOR_MAX_POINTS: AppKey<u64> =
            Key::new("behaviorMaxPoints", Rule::int(1..)).default("200");
        /// Seconds by which a late message may precede a track's last point and still be inserted.
        BEHAVIOR_STATE_END_TOLERANCE_SEC: AppKey<f64> =
            Key::new("behaviorStateEndToleranceSec", Rule::float(0.0..)).default("0.1");
        /// A timeout for behavior state, in seconds, that newer releases of upstream have dropped
        /// and refuse. Tracks end by behaviorStateValidInterval.
        BEHAVIOR_STATE_TIMEOUT: AppKey<u64> =
            Key::new("behaviorStateTimeout", Rule::int(0..)).default("10");
        /// Seconds of sensor time without a message after which a track ends and its state is
        /// freed.
        BEHAVIOR_STATE_VALID_INTERVAL: AppKey<u64> =
            Key::new("behaviorStateValidInterval", Rule::int(0..)).default("6");
        /// Input messages and frames up to and including this time are dropped, so they make
        /// neither behaviors nor incidents.
        BEHAVIOR_TIME_THRESHOLD: AppKey<SystemTime> =
            Key::new("behaviorTimeThreshold", Rule::datetime()).default("1970-01-01T00:00:00.000Z");
        /// Seconds by which a message, or a frame for incidents, may be late. Lateness is judged
        /// within one batch, against the latest data of that track or sensor, and never against the
        /// clock.
        BEHAVIOR_WATERMARK_SEC: AppKey<u64> =
            Key::new("behaviorWatermarkSec", Rule::int(0..)).default("30");
        /// Threshold with which the appearance embeddings of one track are clustered. It has no
        /// effect with geographic coordinates.
        CLUSTER_THRESHOLD: AppKey<f64> =
            Key::new("clusterThreshold", Rule::float(0.0..=1.0)).default("0.9");
        /// Detections less confident than this add nothing to a track's appearance clusters. They
        /// still count for positions, behaviors and events.
        OBJECT_CONFIDENCE_THRESHOLD: AppKey<f64> =
            Key::new("objectConfidenceThreshold", Rule::float(0.0..=1.0)).default("0.5");
        /// Leave an object out of a frame unless it belongs to some region or violation.
        COMPACT_FRAME: AppKey<bool> = Key::new("compactFrame", Rule::boolean()).default("false");
        /// Use the location that an object carries instead of computing one.
        USE_OBJECT_LOCATION: AppKey<bool> =
            Key::new("useObjectLocation", Rule::boolean()).default("false");
        /// Seconds for which an incident of proximity or count, while it lasts, remembers when each
        /// object was there.
        INCIDENT_OBJECT_TTL: AppKey<f64> =
            Key::new("incidentObjectTtl", Rule::int(0..).map(|seconds: u64| seconds as f64))
                .default("3600");
        /// Object types for which state is kept. An empty list means all types.
        STATE_MANAGEMENT_FILTER: AppKey<BTreeSet<String>> =
            Key::new("stateManagementFilter", Rule::string_set()).default("[]");
        /// Point of a bounding box that stands for the object's place, with image calibration only.
        IMAGE_LOCATION_MODE: AppKey<ImageLocationMode> =
            Key::new("imageLocationMode", ImageLocationMode::rule()).default("bottom_center");
        /// Whether region events test an object's coordinate or its bounding box. Without image
        /// calibration, `bbox` acts as `coordinate`.
        ROI_EVENT_DETECTION_MODE: AppKey<RoiEventDetectionMode> =
            Key::new("roiEventDetectionMode", RoiEventDetectionMode::rule()).default("coordinate");
        /// Treat input as 3D.
        IN_3D_MODE: AppKey<bool> = Key::new("in3dMode", Rule::boolean()).default("false");
        /// Upstream accepts updates to it, but no code of upstream is known to read it.
        ADVANCED_OVERLAY: AppKey<bool> =
            Key::new("advancedOverlay", Rule::boolean()).default("false");
        /// Measure a track's age in the time that its messages carry, not in real time. Upstream's
        /// latest state management ignores it.
        IN_SIMULATION_MODE: AppKey<bool> =
            Key::new("inSimulationMode", Rule::boolean()).default("false");
        /// With geographic calibration: keep trajectory points as latitude and longitude, with
        /// great-circle distances. If false, they are projected to metres.
        TRAJ_GEO_COORD_ENABLE: AppKey<bool> =
            Key::new("trajGeoCoordEnable", Rule::boolean()).default("true");
        /// Compass directions by which a trajectory's heading is named: 0 for 4, 1 for 8, 2 for 16.
        /// It needs trajGeoCoordEnable and geographic calibration.
        TRAJ_DIRECTION_MODE: AppKey<u8> =
            Key::new("trajDirectionMode", Rule::choice([("0", 0), ("1", 1), ("2", 2)]))
                .default("0");
        /// Compass directions by which trajectories are grouped: 0 for 4, 1 for 8, 2 for 16. It
        /// needs trajGeoCoordEnable and geographic calibration.
        TRAJ_DIRECTION_CLUSTER_MODE: AppKey<u8> =
            Key::new("trajDirectionClusterMode", Rule::choice([("0", 0), ("1", 1), ("2", 2)]))
                .default("1");
        /// Step, in points, when measuring a trajectory's length.
        TRAJ_DISTANCE_STRIDE: AppKey<u64> =
            Key::new("trajDistanceStride", Rule::int(1..)).default("5");
        /// Points that a trajectory needs before it is smoothed, and before its speed over time is
        /// computed.
        TRAJ_SMOOTH_MIN_POINTS: AppKey<u64> =
            Key::new("trajSmoothMinPoints", Rule::int(1..)).default("20");
        /// Points in the smoothing window.
        TRAJ_SMOOTH_WINDOW_SIZE: AppKey<u64> =
            Key::new("trajSmoothWindowSize", Rule::int(1..)).default("5");
        /// Points in each segment over which speed is measured.
        TRAJ_SPEED_SEGMENT_SIZE: AppKey<u64> =
            Key::new("trajSpeedSegmentSize", Rule::int(1..)).default("10");
        /// Object types that are matched to the road network, with geographic coordinates only. An
        /// empty list means none.
        MAP_MATCHING_CLASSES: AppKey<BTreeSet<String>> =
            Key::new("mapMatchingClasses", Rule::string_set()).default("[]");
        /// Most points given to map matching.
        MAP_MATCHING_MAX_POINTS: AppKey<u64> =
            Key::new("mapMatchingMaxPoints", Rule::int(1..)).default("5");
        /// Raise incidents for proximity violations.
        PROXIMITY_VIOLATION_INCIDENT_ENABLE: AppKey<bool> =
            Key::new("proximityViolationIncidentEnable", Rule::boolean()).default("false");
        /// Seconds that a proximity violation must last to be an incident.
        PROXIMITY_VIOLATION_INCIDENT_THRESHOLD: AppKey<f64> =
            Key::new("proximityViolationIncidentThreshold", Rule::float(0.0..)).default("1");
        /// Seconds without a proximity violation after which it has ended.
        PROXIMITY_VIOLATION_INCIDENT_EXPIRATION_WINDOW: AppKey<f64> =
            Key::new("proximityViolationIncidentExpirationWindow", Rule::float(0.1..)).default("1");
        /// Raise incidents for restricted-area violations.
        RESTRICTED_AREA_VIOLATION_INCIDENT_ENABLE: AppKey<bool> =
            Key::new("restrictedAreaViolationIncidentEnable", Rule::boolean()).default("false");
        /// Seconds that a restricted-area violation must last to be an incident.
        RESTRICTED_AREA_VIOLATION_INCIDENT_THRESHOLD: AppKey<f64> =
            Key::new("restrictedAreaViolationIncidentThreshold", Rule::float(0.0..)).default("1");
        /// Seconds without a restricted-area violation after which it has ended.
        RESTRICTED_AREA_VIOLATION_INCIDENT_EXPIRATION_WINDOW: AppKey<f64> =
            Key::new("restrictedAreaViolationIncidentExpirationWindow", Rule::float(0.1..))
                .default("1");
        /// Raise incidents for confined-area violations.
        CONFINED_AREA_VIOLATION_INCIDENT_ENABLE: AppKey<bool> =
            Key::new("confinedAreaViolationIncidentEnable", Rule::boolean()).default("false");
        /// Seconds that a confined-area violation must last to be an incident.
        CONFINED_AREA_VIOLATION_INCIDENT_THRESHOLD: AppKey<f64> =
            Key::new("confinedAreaViolationIncidentThreshold", Rule::float(0.0..)).default("1");
        /// Seconds without a confined-area violation after which it has ended.
        CONFINED_AREA_VIOLATION_INCIDENT_EXPIRATION_WINDOW: AppKey<f64> =
            Key::new("confinedAreaViolationIncidentExpirationWindow", Rule::float(0.1..))
                .default("1");
        /// Raise incidents for object-count violations.
        FOV_COUNT_VIOLATION_INCIDENT_ENABLE: AppKey<bool> =
            Key::new("fovCountViolationIncidentEnable", Rule::boolean()).default("false");
        /// Seconds that an object-count violation must last to be an incident.
        FOV_COUNT_VIOLATION_INCIDENT_THRESHOLD: AppKey<f64> =
            Key::new("fovCountViolationIncidentThreshold", Rule::float(0.0..)).default("1");
        /// Objects in view from which on there is a violation. At 1, a single object is enough.
        FOV_COUNT_VIOLATION_INCIDENT_OBJECT_THRESHOLD: AppKey<u64> =
            Key::new("fovCountViolationIncidentObjectThreshold", Rule::int(1..)).default("1");
        /// Object type that is counted in view. Upper and lower case matter.
        FOV_COUNT_VIOLATION_INCIDENT_OBJECT_TYPE: AppKey<String> =
            Key::new("fovCountViolationIncidentObjectType", Rule::non_empty()).default("Person");
        /// Seconds without an object-count violation after which it has ended.
        FOV_COUNT_VIOLATION_INCIDENT_EXPIRATION_WINDOW: AppKey<f64> =
            Key::new("fovCountViolationIncidentExpirationWindow", Rule::float(0.1..)).default("1");
        /// Half the number of trajectory points on which a tripwire crossing or a region event is
        /// judged.
        TRIPWIRE_MIN_POINTS: SensorKey<u64> =
            Key::new("tripwireMinPoints", Rule::int(1..)).default("5");
        /// Length, in frames, of the sensor's buffer of recent frames. Evaluation does not wait for
        /// it to fill.
        SENSOR_MIN_FRAMES: SensorKey<u64> =
            Key::new("sensorMinFrames", Rule::int(1..)).default("5");
        /// Detect objects that are too close to each other.
        PROXIMITY_DETECTION_ENABLE: SensorKey<bool> =
            Key::new("proximityDetectionEnable", Rule::boolean()).default("false");
        /// Distance, in metres, under which two objects are too close.
        PROXIMITY_DETECTION_THRESHOLD: SensorKey<f64> =
            Key::new("proximityDetectionThreshold", Rule::float(0.0..)).default("1.8");
        /// Object types that proximity is measured from.
        PROXIMITY_DETECTION_CENTER_CLASSES: SensorKey<BTreeSet<String>> =
            Key::new("proximityDetectionCenterClasses", Rule::string_set()).default("[]");
        /// Object types that proximity is measured to.
        PROXIMITY_DETECTION_SURROUNDING_CLASSES: SensorKey<BTreeSet<String>> =
            Key::new("proximityDetectionSurroundingClasses", Rule::string_set()).default("[]");
        /// Lowest confidence of an action that counts towards an anomaly.
        ANOMALY_ACTION_THRESHOLD: SensorKey<f64> =
            Key::new("anomalyActionThreshold", Rule::float(0.0..=1.0)).default("0.5");
        /// Object types that are checked for anomalies. While the list is empty, no anomaly is
        /// detected, whatever its own `enable` says.
        ANOMALY_CLASSES: SensorKey<BTreeSet<String>> =
            Key::new("anomalyClasses", Rule::string_set()).default("[]");
        /// Sensors that anomaly detection leaves out. Each sensor looks only for its own id in the
        /// list, so set it on the sensor `default`.
        ANOMALY_IGNORE_SENSORS: SensorKey<BTreeSet<String>> =
            Key::new("anomalyIgnoreSensors", Rule::string_set()).default("[]");
        /// When speed counts as an anomaly.
        ANOMALY_SPEED_VIOLATION: SensorKey<SpeedViolationConfig> =
            Key::new("anomalySpeedViolation", Rule::object())
                .default(defaults::<SpeedViolationConfig>());
        /// When a stop counts as an anomaly.
        ANOMALY_UNEXPECTED_STOP: SensorKey<UnexpectedStopConfig> =
            Key::new("anomalyUnexpectedStop", Rule::object())
                .default(defaults::<UnexpectedStopConfig>());
        /// When a path counts as abnormal.
        ANOMALY_ABNORMAL_MOVEMENT: SensorKey<AbnormalMovementConfig> =
            Key::new("anomalyAbnormalMovement", Rule::object())
                .default(defaults::<AbnormalMovementConfig>());
        /// When a risk of falling starts and ends. It starts as a person gets up from lying down.
        ANOMALY_FALL_RISK: SensorKey<FallRiskConfig> =
            Key::new("anomalyFallRisk", Rule::object()).default(defaults::<FallRiskConfig>());
        /// When a person has been in the pose "Lying Down" for too long without a break. Standing
        /// still does not count.
        ANOMALY_LACK_MOVEMENT: SensorKey<LackMovementConfig> =
            Key::new("anomalyLackMovement", Rule::object())
                .default(defaults::<LackMovementConfig>());
        /// Transport that input is read from: `kafka`, `redisStream` or `mqtt`.
        SOURCE_TYPE: AppKey<String> =
            Key::new("sourceType", Rule::text()).default("kafka").restart_only();
        /// Transport that output is written to: `kafka`, `redisStream` or `mqtt`.
        SINK_TYPE: AppKey<String> =
            Key::new("sinkType", Rule::text()).default("kafka").restart_only();
        /// Most retries of an API call. As in upstream, it may be written as any number; a Rust
        /// worker reads its whole part.
        API_RETRY_MAX_CNT: AppKey<i64> =
            Key::new("apiRetryMaxCnt", Rule::float(..).map(|count| count as i64))
                .default("30")
                .restart_only();
        /// Most seconds spent retrying an API call.
        API_RETRY_MAX_TIME_SEC: AppKey<f64> =
            Key::new("apiRetryMaxTimeSec", Rule::float(..)).default("30").restart_only();
        /// Address of the analytics API.
        API_MDX: AppKey<String> =
            Key::new("apiMDX", Rule::text()).default("http://localhost:8081").restart_only();
        /// Address of the AGS API. The default is the word `None`, as text.
        API_AGS: AppKey<String> = Key::new("apiAGS", Rule::text()).default("None").restart_only();
        /// Path of the USD scene file. The default is the word `None`, as text.
        USD_FILE_PATH: AppKey<String> =
            Key::new("usdFilePath", Rule::text()).default("None").restart_only();
        /// Seconds between runs of space analytics.
        SPACE_ANALYTICS_INTERVAL_SEC: AppKey<f64> =
            Key::new("spaceAnalyticsIntervalSec", Rule::float(..)).default("5.0").restart_only();
        /// Cell size of the space analytics grid.
        SPACE_ANALYTICS_GRID_SIZE: AppKey<f64> =
            Key::new("spaceAnalyticsGridSize", Rule::float(..)).default("0.2").restart_only();
        /// Size of the margin that space analytics treats as unsafe.
        SPACE_ANALYTICS_UNSAFE_SIZE: AppKey<f64> =
            Key::new("spaceAnalyticsUnsafeSize", Rule::float(..)).default("0.5").restart_only();
        /// Object types that take up space.
        SPACE_ANALYTICS_TARGET_CLASSES: AppKey<BTreeSet<String>> =
            Key::new("spaceAnalyticsTargetClasses", Rule::string_set())
                .default(r#"["Box", "Pallet"]"#)
                .restart_only();
        /// Use the genetic algorithm in space analytics.
        SPACE_ANALYTICS_USE_GA: AppKey<bool> =
            Key::new("spaceAnalyticsUseGA", Rule::boolean()).default("false").restart_only();
        /// Population size of the genetic algorithm.
        SPACE_ANALYTICS_POPULATION_SIZE_GA: AppKey<i64> =
            Key::new("spaceAnalyticsPopulationSizeGA", Rule::int(..)).default("200").restart_only();
        /// Generations of the genetic algorithm.
        SPACE_ANALYTICS_NUM_GENERATIONS_GA: AppKey<i64> =
            Key::new("spaceAnalyticsNumGenerationsGA", Rule::int(..)).default("300").restart_only();
        /// Thin out embeddings.
        EMBED_ENABLE_DOWNSAMPLING: AppKey<bool> =
            Key::new("embedEnableDownsampling", Rule::boolean()).default("false").restart_only();
        /// Method that thins out embeddings: `window` or `sdt`.
        EMBED_DOWNSAMPLER_TYPE: AppKey<String> =
            Key::new("embedDownsamplerType", Rule::text()).default("window").restart_only();
        /// Whole seconds for which a sensor's embedding state is kept.
        EMBED_SENSOR_TTL_SEC: AppKey<f64> =
            Key::new("embedSensorTTLSec", Rule::float(..)).default("3600").restart_only();
        /// How embeddings are compared: `cosine` uses the similarity threshold, and `distance` the
        /// distance threshold.
        EMBED_DOWNSAMPLE_TOLERANCE_MODE: AppKey<String> =
            Key::new("embedDownsampleToleranceMode", Rule::text()).default("cosine").restart_only();
        /// Similarity at which embeddings count as alike.
        EMBED_DOWNSAMPLE_SIMILARITY_THRESHOLD: AppKey<f64> =
            Key::new("embedDownsampleSimilarityThreshold", Rule::float(..))
                .default("0.90")
                .restart_only();
        /// Distance at which embeddings count as alike.
        EMBED_DOWNSAMPLE_DISTANCE_THRESHOLD: AppKey<f64> =
            Key::new("embedDownsampleDistanceThreshold", Rule::float(..))
                .default("0.15")
                .restart_only();
        /// Most whole seconds between two kept embeddings.
        EMBED_DOWNSAMPLE_MAX_INTERVAL_SEC: AppKey<f64> =
            Key::new("embedDownsampleMaxIntervalSec", Rule::float(..)).default("60").restart_only();
        /// Embeddings in the comparison window.
        EMBED_DOWNSAMPLE_WINDOW_SIZE: AppKey<i64> =
            Key::new("embedDownsampleWindowSize", Rule::int(..)).default("60").restart_only();
        /// Alike neighbours in a row that it takes to drop an embedding, with the method `window`
        /// only.
        EMBED_DOWNSAMPLE_MIN_NEIGHBOURS: AppKey<i64> =
            Key::new("embedDownsampleMinNeighbours", Rule::int(..)).default("3").restart_only();
        /// Sensors to play back. An empty list means all.
        PLAYBACK_SENSORS: AppKey<BTreeSet<String>> =
            Key::new("playbackSensors", Rule::string_set()).default("[]").restart_only();
        /// Times that playback repeats.
        PLAYBACK_LOOP: AppKey<i64> =
            Key::new("playbackLoop", Rule::int(..)).default("1").restart_only();
        /// Leave frames without objects out of playback.
        PLAYBACK_FILTER_EMPTY_OBJECTS: AppKey<bool> =
            Key::new("playbackFilterEmptyObjects", Rule::boolean()).default("true").restart_only();
        /// Play back in simulated time.
        PLAYBACK_IN_SIMULATION_MODE: AppKey<bool> =
            Key::new("playbackInSimulationMode", Rule::boolean()).default("false").restart_only();
        /// Whole seconds before playback starts.
        PLAYBACK_START_UP_DELAY_SEC: AppKey<f64> =
            Key::new("playbackStartUpDelaySec", Rule::float(..)).default("0").restart_only();
        /// Whole minutes by which simulated time lies in the past.
        PLAYBACK_SIMULATION_TIMEDELTA_IN_MIN: AppKey<f64> =
            Key::new("playbackSimulationTimedeltaInMin", Rule::float(..))
                .default("60")
                .restart_only();
        /// Frames a second in simulated playback, as a whole number.
        PLAYBACK_SIMULATION_FPS: AppKey<f64> =
            Key::new("playbackSimulationFps", Rule::float(..)).default("1").restart_only();
        /// Time at which simulated playback starts.
        PLAYBACK_SIMULATION_BASE_TIME: AppKey<String> =
            Key::new("playbackSimulationBaseTime", Rule::text()).default("").restart_only();
        /// Worker processes that create behaviors.
        NUM_WORKERS_FOR_BEHAVIOR_CREATION: AppKey<Option<u64>> =
            Key::new("numWorkersForBehaviorCreation", Rule::int(0..).optional()).restart_only();
        /// Worker processes that enhance frames.
        NUM_WORKERS_FOR_FRAME_ENHANCEMENT: AppKey<Option<u64>> =
            Key::new("numWorkersForFrameEnhancement", Rule::int(0..).optional()).restart_only();
        /// Worker processes that cluster behaviors.
        NUM_WORKERS_FOR_BEHAVIOR_CLUSTERING: AppKey<Option<u64>> =
            Key::new("numWorkersForBehaviorClustering", Rule::int(0..).optional()).restart_only();
        /// Worker processes that generate incidents.
        NUM_WORKERS_FOR_INCIDENT_GENERATION: AppKey<Option<u64>> =
            Key::new("numWorkersForIncidentGeneration", Rule::int(0..).optional()).restart_only();
        /// Worker processes that filter embeddings.
        NUM_WORKERS_FOR_EMBED_FILTERING: AppKey<Option<u64>> =
            Key::new("numWorkersForEmbedFiltering", Rule::int(0..).optional()).restart_only();
        /// Worker processes that estimate space.
        NUM_WORKERS_FOR_SPACE_ESTIMATION: AppKey<Option<u64>> =
            Key::new("numWorkersForSpaceEstimation", Rule::int(0..).optional()).restart_only();
        /// Limit space analytics to calibrated sensors.
        SPACE_ANALYTICS_CALIB_SENSORS_ONLY: AppKey<Option<bool>> =
            Key::new("spaceAnalyticsCalibSensorsOnly", Rule::boolean().optional()).restart_only();
        /// Run anomaly detection.
        ANOMALY_DETECTION_ENABLE: AppKey<Option<bool>> =
            Key::new("anomalyDetectionEnable", Rule::boolean().optional()).restart_only();
        /// Run action detection.
        ACTION_DETECTION_ENABLE: AppKey<Option<bool>> =
            Key::new("actionDetectionEnable", Rule::boolean().optional()).restart_only();
        /// Some baselines have it, but upstream's services do not read it.
        COORDINATE_SYSTEM: AppKey<Option<String>> =
            Key::new("coordinateSystem", Rule::text().optional()).restart_only();
        /// Worker processes.
        NUM_PROCESSES: AppKey<Option<u64>> =
            Key::new("numProcesses", Rule::int(0..).optional()).restart_only();
        /// When objects count as having collided.
        ANOMALY_COLLISION_DETECTION: SensorKey<Map<String, Value>> =
            Key::new("anomalyCollisionDetection", Rule::loose_object("CollisionDetectionConfig".into(), Vec::new()))
                .default(COLLISION_DEFAULTS)
                .restart_only();
        /// Spelling of tripwireMinPoints that some baselines carry; it does not set that key.
        TRIPWIRE_MIN_POINTS_SNAKE_CASE: SensorKey<Option<u64>> =
            Key::new("tripwire_min_points", Rule::int(0..).optional()).restart_only();
    }
}
