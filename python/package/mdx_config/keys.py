"""The built-in keys, each with the type that it reads as.

`scripts/generate` writes this file.
"""

from collections.abc import Mapping
from datetime import datetime
from typing import Any, Literal, TypedDict

from ._snapshot import AppKey, SensorKey


class SpeedViolationConfig(TypedDict):
    enable: bool
    mphThreshold: float
    timeIntervalSecThreshold: float


class UnexpectedStopConfig(TypedDict):
    enable: bool
    mphThreshold: float
    timeIntervalSecThreshold: float


class AbnormalMovementConfig(TypedDict):
    enable: bool
    useLinearDistance: bool
    distanceMetersThreshold: float
    timeIntervalSecThreshold: float
    strideDeviationComputation: int
    distanceMetersThresholdDeviationComputation: float
    abnormalRelativeThreshold: float
    abnormalRelativeMaxThreshold: float
    abnormalRelativeDirectionChangeEnable: bool
    changeInDirectionDegree: float


class FallRiskConfig(TypedDict):
    enable: bool
    nConfirmStart: int
    nConfirmEnd: int


class LackMovementConfig(TypedDict):
    enable: bool
    durationThreshold: float


BEHAVIOR_EMIT_ONCE = AppKey[bool]("behaviorEmitOnce")
"""Emit each behavior once, when it ends, instead of on every update."""
BEHAVIOR_MAX_POINTS = AppKey[int]("behaviorMaxPoints")
"""Trajectory points that one behavior may hold. Beyond that, every other point is removed and
new ones are sampled half as often, so the track keeps its start."""
BEHAVIOR_STATE_END_TOLERANCE_SEC = AppKey[float]("behaviorStateEndToleranceSec")
"""Seconds by which a late message may precede a track's last point and still be inserted."""
BEHAVIOR_STATE_TIMEOUT = AppKey[int]("behaviorStateTimeout")
"""A timeout for behavior state, in seconds, that newer releases of upstream have dropped and
refuse. Tracks end by behaviorStateValidInterval."""
BEHAVIOR_STATE_VALID_INTERVAL = AppKey[int]("behaviorStateValidInterval")
"""Seconds of sensor time without a message after which a track ends and its state is freed."""
BEHAVIOR_TIME_THRESHOLD = AppKey[datetime]("behaviorTimeThreshold")
"""Input messages and frames up to and including this time are dropped, so they make neither
behaviors nor incidents."""
BEHAVIOR_WATERMARK_SEC = AppKey[int]("behaviorWatermarkSec")
"""Seconds by which a message, or a frame for incidents, may be late. Lateness is judged within
one batch, against the latest data of that track or sensor, and never against the clock."""
CLUSTER_THRESHOLD = AppKey[float]("clusterThreshold")
"""Threshold with which the appearance embeddings of one track are clustered. It has no effect
with geographic coordinates."""
OBJECT_CONFIDENCE_THRESHOLD = AppKey[float]("objectConfidenceThreshold")
"""Detections less confident than this add nothing to a track's appearance clusters. They still
count for positions, behaviors and events."""
COMPACT_FRAME = AppKey[bool]("compactFrame")
"""Leave an object out of a frame unless it belongs to some region or violation."""
USE_OBJECT_LOCATION = AppKey[bool]("useObjectLocation")
"""Use the location that an object carries instead of computing one."""
INCIDENT_OBJECT_TTL = AppKey[int]("incidentObjectTtl")
"""Seconds for which an incident of proximity or count, while it lasts, remembers when each
object was there."""
STATE_MANAGEMENT_FILTER = AppKey[frozenset[str]]("stateManagementFilter")
"""Object types for which state is kept. An empty list means all types."""
IMAGE_LOCATION_MODE = AppKey[Literal["center", "bottom_center"]]("imageLocationMode")
"""Point of a bounding box that stands for the object's place, with image calibration only."""
ROI_EVENT_DETECTION_MODE = AppKey[Literal["coordinate", "bbox"]]("roiEventDetectionMode")
"""Whether region events test an object's coordinate or its bounding box. Without image
calibration, `bbox` acts as `coordinate`."""
IN_3D_MODE = AppKey[bool]("in3dMode")
"""Treat input as 3D."""
ADVANCED_OVERLAY = AppKey[bool]("advancedOverlay")
"""Upstream accepts updates to it, but no code of upstream is known to read it."""
IN_SIMULATION_MODE = AppKey[bool]("inSimulationMode")
"""Measure a track's age in the time that its messages carry, not in real time. Upstream's latest
state management ignores it."""
TRAJ_GEO_COORD_ENABLE = AppKey[bool]("trajGeoCoordEnable")
"""With geographic calibration: keep trajectory points as latitude and longitude, with great-
circle distances. If false, they are projected to metres."""
TRAJ_DIRECTION_MODE = AppKey[Literal["0", "1", "2"]]("trajDirectionMode")
"""Compass directions by which a trajectory's heading is named: 0 for 4, 1 for 8, 2 for 16. It
needs trajGeoCoordEnable and geographic calibration."""
TRAJ_DIRECTION_CLUSTER_MODE = AppKey[Literal["0", "1", "2"]]("trajDirectionClusterMode")
"""Compass directions by which trajectories are grouped: 0 for 4, 1 for 8, 2 for 16. It needs
trajGeoCoordEnable and geographic calibration."""
TRAJ_DISTANCE_STRIDE = AppKey[int]("trajDistanceStride")
"""Step, in points, when measuring a trajectory's length."""
TRAJ_SMOOTH_MIN_POINTS = AppKey[int]("trajSmoothMinPoints")
"""Points that a trajectory needs before it is smoothed, and before its speed over time is
computed."""
TRAJ_SMOOTH_WINDOW_SIZE = AppKey[int]("trajSmoothWindowSize")
"""Points in the smoothing window."""
TRAJ_SPEED_SEGMENT_SIZE = AppKey[int]("trajSpeedSegmentSize")
"""Points in each segment over which speed is measured."""
MAP_MATCHING_CLASSES = AppKey[frozenset[str]]("mapMatchingClasses")
"""Object types that are matched to the road network, with geographic coordinates only. An empty
list means none."""
MAP_MATCHING_MAX_POINTS = AppKey[int]("mapMatchingMaxPoints")
"""Most points given to map matching."""
PROXIMITY_VIOLATION_INCIDENT_ENABLE = AppKey[bool]("proximityViolationIncidentEnable")
"""Raise incidents for proximity violations."""
PROXIMITY_VIOLATION_INCIDENT_THRESHOLD = AppKey[float]("proximityViolationIncidentThreshold")
"""Seconds that a proximity violation must last to be an incident."""
PROXIMITY_VIOLATION_INCIDENT_EXPIRATION_WINDOW = AppKey[float]("proximityViolationIncidentExpirationWindow")
"""Seconds without a proximity violation after which it has ended."""
RESTRICTED_AREA_VIOLATION_INCIDENT_ENABLE = AppKey[bool]("restrictedAreaViolationIncidentEnable")
"""Raise incidents for restricted-area violations."""
RESTRICTED_AREA_VIOLATION_INCIDENT_THRESHOLD = AppKey[float]("restrictedAreaViolationIncidentThreshold")
"""Seconds that a restricted-area violation must last to be an incident."""
RESTRICTED_AREA_VIOLATION_INCIDENT_EXPIRATION_WINDOW = AppKey[float]("restrictedAreaViolationIncidentExpirationWindow")
"""Seconds without a restricted-area violation after which it has ended."""
CONFINED_AREA_VIOLATION_INCIDENT_ENABLE = AppKey[bool]("confinedAreaViolationIncidentEnable")
"""Raise incidents for confined-area violations."""
CONFINED_AREA_VIOLATION_INCIDENT_THRESHOLD = AppKey[float]("confinedAreaViolationIncidentThreshold")
"""Seconds that a confined-area violation must last to be an incident."""
CONFINED_AREA_VIOLATION_INCIDENT_EXPIRATION_WINDOW = AppKey[float]("confinedAreaViolationIncidentExpirationWindow")
"""Seconds without a confined-area violation after which it has ended."""
FOV_COUNT_VIOLATION_INCIDENT_ENABLE = AppKey[bool]("fovCountViolationIncidentEnable")
"""Raise incidents for object-count violations."""
FOV_COUNT_VIOLATION_INCIDENT_THRESHOLD = AppKey[float]("fovCountViolationIncidentThreshold")
"""Seconds that an object-count violation must last to be an incident."""
FOV_COUNT_VIOLATION_INCIDENT_OBJECT_THRESHOLD = AppKey[int]("fovCountViolationIncidentObjectThreshold")
"""Objects in view from which on there is a violation. At 1, a single object is enough."""
FOV_COUNT_VIOLATION_INCIDENT_OBJECT_TYPE = AppKey[str]("fovCountViolationIncidentObjectType")
"""Object type that is counted in view. Upper and lower case matter."""
FOV_COUNT_VIOLATION_INCIDENT_EXPIRATION_WINDOW = AppKey[float]("fovCountViolationIncidentExpirationWindow")
"""Seconds without an object-count violation after which it has ended."""
SOURCE_TYPE = AppKey[str]("sourceType")
"""Transport that input is read from: `kafka`, `redisStream` or `mqtt`."""
SINK_TYPE = AppKey[str]("sinkType")
"""Transport that output is written to: `kafka`, `redisStream` or `mqtt`."""
API_RETRY_MAX_CNT = AppKey[float]("apiRetryMaxCnt")
"""Most retries of an API call. As in upstream, it may be written as any number; a Rust worker
reads its whole part."""
API_RETRY_MAX_TIME_SEC = AppKey[float]("apiRetryMaxTimeSec")
"""Most seconds spent retrying an API call."""
API_MDX = AppKey[str]("apiMDX")
"""Address of the analytics API."""
API_AGS = AppKey[str]("apiAGS")
"""Address of the AGS API. The default is the word `None`, as text."""
USD_FILE_PATH = AppKey[str]("usdFilePath")
"""Path of the USD scene file. The default is the word `None`, as text."""
SPACE_ANALYTICS_INTERVAL_SEC = AppKey[float]("spaceAnalyticsIntervalSec")
"""Seconds between runs of space analytics."""
SPACE_ANALYTICS_GRID_SIZE = AppKey[float]("spaceAnalyticsGridSize")
"""Cell size of the space analytics grid."""
SPACE_ANALYTICS_UNSAFE_SIZE = AppKey[float]("spaceAnalyticsUnsafeSize")
"""Size of the margin that space analytics treats as unsafe."""
SPACE_ANALYTICS_TARGET_CLASSES = AppKey[frozenset[str]]("spaceAnalyticsTargetClasses")
"""Object types that take up space."""
SPACE_ANALYTICS_USE_GA = AppKey[bool]("spaceAnalyticsUseGA")
"""Use the genetic algorithm in space analytics."""
SPACE_ANALYTICS_POPULATION_SIZE_GA = AppKey[int]("spaceAnalyticsPopulationSizeGA")
"""Population size of the genetic algorithm."""
SPACE_ANALYTICS_NUM_GENERATIONS_GA = AppKey[int]("spaceAnalyticsNumGenerationsGA")
"""Generations of the genetic algorithm."""
EMBED_ENABLE_DOWNSAMPLING = AppKey[bool]("embedEnableDownsampling")
"""Thin out embeddings."""
EMBED_DOWNSAMPLER_TYPE = AppKey[str]("embedDownsamplerType")
"""Method that thins out embeddings: `window` or `sdt`."""
EMBED_SENSOR_TTLSEC = AppKey[float]("embedSensorTTLSec")
"""Whole seconds for which a sensor's embedding state is kept."""
EMBED_DOWNSAMPLE_TOLERANCE_MODE = AppKey[str]("embedDownsampleToleranceMode")
"""How embeddings are compared: `cosine` uses the similarity threshold, and `distance` the
distance threshold."""
EMBED_DOWNSAMPLE_SIMILARITY_THRESHOLD = AppKey[float]("embedDownsampleSimilarityThreshold")
"""Similarity at which embeddings count as alike."""
EMBED_DOWNSAMPLE_DISTANCE_THRESHOLD = AppKey[float]("embedDownsampleDistanceThreshold")
"""Distance at which embeddings count as alike."""
EMBED_DOWNSAMPLE_MAX_INTERVAL_SEC = AppKey[float]("embedDownsampleMaxIntervalSec")
"""Most whole seconds between two kept embeddings."""
EMBED_DOWNSAMPLE_WINDOW_SIZE = AppKey[int]("embedDownsampleWindowSize")
"""Embeddings in the comparison window."""
EMBED_DOWNSAMPLE_MIN_NEIGHBOURS = AppKey[int]("embedDownsampleMinNeighbours")
"""Alike neighbours in a row that it takes to drop an embedding, with the method `window` only."""
PLAYBACK_SENSORS = AppKey[frozenset[str]]("playbackSensors")
"""Sensors to play back. An empty list means all."""
PLAYBACK_LOOP = AppKey[int]("playbackLoop")
"""Times that playback repeats."""
PLAYBACK_FILTER_EMPTY_OBJECTS = AppKey[bool]("playbackFilterEmptyObjects")
"""Leave frames without objects out of playback."""
PLAYBACK_IN_SIMULATION_MODE = AppKey[bool]("playbackInSimulationMode")
"""Play back in simulated time."""
PLAYBACK_START_UP_DELAY_SEC = AppKey[float]("playbackStartUpDelaySec")
"""Whole seconds before playback starts."""
PLAYBACK_SIMULATION_TIMEDELTA_IN_MIN = AppKey[float]("playbackSimulationTimedeltaInMin")
"""Whole minutes by which simulated time lies in the past."""
PLAYBACK_SIMULATION_FPS = AppKey[float]("playbackSimulationFps")
"""Frames a second in simulated playback, as a whole number."""
PLAYBACK_SIMULATION_BASE_TIME = AppKey[str]("playbackSimulationBaseTime")
"""Time at which simulated playback starts."""
NUM_WORKERS_FOR_BEHAVIOR_CREATION = AppKey[int | None]("numWorkersForBehaviorCreation")
"""Worker processes that create behaviors."""
NUM_WORKERS_FOR_FRAME_ENHANCEMENT = AppKey[int | None]("numWorkersForFrameEnhancement")
"""Worker processes that enhance frames."""
NUM_WORKERS_FOR_BEHAVIOR_CLUSTERING = AppKey[int | None]("numWorkersForBehaviorClustering")
"""Worker processes that cluster behaviors."""
NUM_WORKERS_FOR_INCIDENT_GENERATION = AppKey[int | None]("numWorkersForIncidentGeneration")
"""Worker processes that generate incidents."""
NUM_WORKERS_FOR_EMBED_FILTERING = AppKey[int | None]("numWorkersForEmbedFiltering")
"""Worker processes that filter embeddings."""
NUM_WORKERS_FOR_SPACE_ESTIMATION = AppKey[int | None]("numWorkersForSpaceEstimation")
"""Worker processes that estimate space."""
SPACE_ANALYTICS_CALIB_SENSORS_ONLY = AppKey[bool | None]("spaceAnalyticsCalibSensorsOnly")
"""Limit space analytics to calibrated sensors."""
ANOMALY_DETECTION_ENABLE = AppKey[bool | None]("anomalyDetectionEnable")
"""Run anomaly detection."""
ACTION_DETECTION_ENABLE = AppKey[bool | None]("actionDetectionEnable")
"""Run action detection."""
COORDINATE_SYSTEM = AppKey[str | None]("coordinateSystem")
"""Some baselines have it, but upstream's services do not read it."""
NUM_PROCESSES = AppKey[int | None]("numProcesses")
"""Worker processes."""
TRIPWIRE_MIN_POINTS = SensorKey[int]("tripwireMinPoints")
"""Half the number of trajectory points on which a tripwire crossing or a region event is judged."""
SENSOR_MIN_FRAMES = SensorKey[int]("sensorMinFrames")
"""Length, in frames, of the sensor's buffer of recent frames. Evaluation does not wait for it to
fill."""
PROXIMITY_DETECTION_ENABLE = SensorKey[bool]("proximityDetectionEnable")
"""Detect objects that are too close to each other."""
PROXIMITY_DETECTION_THRESHOLD = SensorKey[float]("proximityDetectionThreshold")
"""Distance, in metres, under which two objects are too close."""
PROXIMITY_DETECTION_CENTER_CLASSES = SensorKey[frozenset[str]]("proximityDetectionCenterClasses")
"""Object types that proximity is measured from."""
PROXIMITY_DETECTION_SURROUNDING_CLASSES = SensorKey[frozenset[str]]("proximityDetectionSurroundingClasses")
"""Object types that proximity is measured to."""
ANOMALY_ACTION_THRESHOLD = SensorKey[float]("anomalyActionThreshold")
"""Lowest confidence of an action that counts towards an anomaly."""
ANOMALY_CLASSES = SensorKey[frozenset[str]]("anomalyClasses")
"""Object types that are checked for anomalies. While the list is empty, no anomaly is detected,
whatever its own `enable` says."""
ANOMALY_IGNORE_SENSORS = SensorKey[frozenset[str]]("anomalyIgnoreSensors")
"""Sensors that anomaly detection leaves out. Each sensor looks only for its own id in the list,
so set it on the sensor `default`."""
ANOMALY_SPEED_VIOLATION = SensorKey[SpeedViolationConfig]("anomalySpeedViolation")
"""When speed counts as an anomaly."""
ANOMALY_UNEXPECTED_STOP = SensorKey[UnexpectedStopConfig]("anomalyUnexpectedStop")
"""When a stop counts as an anomaly."""
ANOMALY_ABNORMAL_MOVEMENT = SensorKey[AbnormalMovementConfig]("anomalyAbnormalMovement")
"""When a path counts as abnormal."""
ANOMALY_FALL_RISK = SensorKey[FallRiskConfig]("anomalyFallRisk")
"""When a risk of falling starts and ends. It starts as a person gets up from lying down."""
ANOMALY_LACK_MOVEMENT = SensorKey[LackMovementConfig]("anomalyLackMovement")
"""When a person has been in the pose "Lying Down" for too long without a break. Standing still
does not count."""
ANOMALY_COLLISION_DETECTION = SensorKey[Mapping[str, Any]]("anomalyCollisionDetection")
"""When objects count as having collided."""
TRIPWIRE_MIN_POINTS_SNAKE_CASE = SensorKey[int | None]("tripwire_min_points")
"""Spelling of tripwireMinPoints that some baselines carry; it does not set that key."""
