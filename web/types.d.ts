// The parts of the API's replies that the console reads. Only the type checker uses this file.

type List<T> = { data: T[]; paging?: { next?: string } };
type Rect = { x0: number; y0: number; x1: number; y1: number };
type Size = { width: number; height: number };
type Point = { x: number; y: number };
type Focus = { frame?: number; box?: Rect } | null;
type Segment = { segment: { f0: number; f1: number } };
type Dimensions = { image_width: number; image_height: number };
type Words = { text: string; probability?: number };
/** A box to draw. `text` replaces its subject's name, and `notes` follow that. */
type Label = {
  subject: string;
  box: Rect;
  probability?: number;
  text?: string;
  notes?: Words[];
  isDoubtful?: boolean;
  /** Its box has no size. */
  isPoint?: boolean;
};

type Media = {
  input_subject: string | null;
  media_id: string;
  filename: string | null;
  status: string;
  created_at: number;
  taken_at: number;
  size: number;
  image_width: number;
  image_height: number;
  video: boolean;
  num_frames: number | null;
  fps: number | null;
  duration: number | null;
  uploaded_by_user: string | null;
  gateway_id: string | null;
  meta_tags: string[] | null;
  external_media_id: string | null;
  network_camera_id: string | null;
  set_assignment: string;
};
type Finding = {
  /** No other application has a result for its subject there. */
  isOnlyResult?: boolean;
  subject_uid: string;
  probability: number;
  app_data_type: string | null;
  app_data: unknown;
  consensus?: "True" | "False" | "Sidelined" | "None" | null;
  capture_id?: string | null;
  focus?: Focus;
  app_id?: string | null;
  application_results?: Partial<Finding>[];
};
type Preview = Dimensions & { media_id: string | null; jpeg: string; detections: Finding[] };
type Association = { media: Media; subject: Finding; focus: Focus; updated_at: number };
type Edge = "left" | "right" | "top" | "bottom" | number;
type Application = Defined & {
  review_subjects: string[];
  learns_from?: string[];
  application_id: string;
  name: string;
  type: string;
  active: boolean;
  model_id: string | null;
  input_subjects: string[];
  output_subjects: string[];
  threshold: number;
  detection_thresholds: Record<string, number>;
  requested_feedback_per_hour: number;
  frames_per_second: number;
  change_threshold: number;
  zones: Rect[];
  zones_drawn_on: Size | null;
  characters: string;
  reference_edge: Edge | null;
  gateway_post_urls: string[];
};
type ModelVersion = {
  version: string;
  created_at: number;
  file: object | null;
  manifest: { labels: string[]; output: { head: string }; backbone?: object | null };
};
type Model = {
  name: string;
  live: string;
  previous: string | null;
  shadow: string | null;
  agreement: { compared: number; agreed: number } | null;
  versions: ModelVersion[];
  label_subjects: string[];
};
type Place = { media: Media; focus: Focus };
type Task = Place & { subjects: Finding[]; reason?: string };
type Statement = {
  subject_uid: string;
  result: string;
  app_data_type?: string;
  app_data?: unknown;
};
type Answer = {
  stage: HTMLElement;
  drawn: Promise<boolean>;
  controls: Child;
  help: string;
  statements: () => Statement[];
  press?: (event: KeyboardEvent) => boolean;
};
type Batch = {
  batch_id: string;
  status: string;
  created_at: number;
  progress: number;
  eta_seconds: number | null;
  total: number;
  processed: number;
  failed: number;
  detections_by_tier: number[];
  last_error: string | null;
};
type Key = {
  label: string | null;
  name: string;
  role: string;
  subject_uid: string | null;
  created_at: number;
  key?: string;
};

/** In fractions of the picture. */
type Corner = [number, number];
type Shape = { isLine: boolean; corners: Corner[]; tone: string; caption?: string };
type RuleType = "zone" | "line" | "inspection";
type Verdict = "pass" | "fail" | "error";
type Totals = Record<"total" | "forward" | "backward" | Verdict, number>;
type Requirement = {
  subject_uid: string;
  min_count: number;
  max_count: number | null;
  polygon: Corner[] | null;
  text: string | null;
  min_value: number | null;
  max_value: number | null;
  application_id: string | null;
};
/** A rule that may not be saved yet. */
type RuleFields = {
  type: RuleType;
  input_subject: string;
  rule_id?: string;
  name?: string;
  active?: boolean;
  subjects?: string[];
  anchor?: string;
  line?: Corner[];
  polygon?: Corner[] | null;
  min_count?: number;
  max_count?: number | null;
  min_seconds?: number;
  max_gap_seconds?: number;
  require?: Requirement[];
  continuous?: boolean;
  pictures_per_part?: number;
  schedule?: { windows?: string[]; days?: string[]; timezone?: string | null } | null;
  post_urls?: string[];
  modbus_unit?: number | null;
  state?: {
    open: boolean;
    verdict: Verdict | null;
    totals: Totals;
    problem: string | null;
    warning: string | null;
  } | null;
};
type Rule = Defined &
  RuleFields & {
    rule_id: string;
    name: string;
    active: boolean;
    gateway_id: string | null;
    is_scheduled: boolean;
    modified_at: number;
    last_occurrence: Occurrence | null;
    recent_reject: Occurrence | null;
  };
/** Some of a rule's form. `tools` go under the picture, and `below` under the whole page. */
type RulePart = { element: Child; tools?: Child; below?: Child; values: () => Partial<RuleFields> };
type Occurrence = {
  occurrence_id: string;
  rule_id: string;
  gateway_id: string | null;
  input_subject: string;
  started_at: number;
  ended_at: number | null;
  media_id: string | null;
  frame: number | null;
  external_media_id: string | null;
  subject_uid: string | null;
  box: Rect | null;
  direction: string | null;
  verdict: Verdict | null;
  picture_verdict: Verdict | null;
  reasons: string[];
  judged_by: Omit<RuleFields, "input_subject"> | null;
};

type Source = {
  source_id: string;
  name: string;
  subject_uid: string;
  network_camera_id: string | null;
  sender: string | null;
  applications: string[];
  state:
    "off" | "connecting" | "streaming" | "stalled" | "failing" | "waiting" | "posting" | "quiet";
  mode: "full" | "resting" | "key_frames" | null;
  last_picture_at: number | null;
  error: string | null;
};
type Camera = {
  network_camera_id: string;
  camera_name: string;
  subject_uid: string;
  applications: string[];
  active: boolean;
  url: string;
  username: string | null;
  has_password: boolean;
  certificate_sha256: string | null;
  transport: string;
  frames_per_second: number;
  keep: string;
  rest_after_seconds: number;
  change_threshold: number;
  status: {
    state: string;
    frames_per_second: number;
    frames_analysed: number;
    frames_skipped: number;
    frames_stored: number;
    image_width: number | null;
    image_height: number | null;
    last_error: string | null;
  };
};
type Ftp = {
  files_stored: number;
  files_dropped: number;
  files_refused: number;
  last_dropped: string | null;
  last_error: string | null;
};

type Crop = { media_id: string; focus: Focus };
type Member = Crop & Point & { group: number | null };
type Group = Point & {
  known_as: string | null;
  group: number;
  size: number;
  found_as: string[];
  subject_uid: string | null;
  dismissed: boolean;
  typical: Crop[];
  label: string | null;
  summary: string | null;
  keywords: string[];
};
type Run = {
  run_id: string;
  cluster_id: string;
  status: string;
  progress: number;
  total: number;
  noise: number;
  error: string | null;
  created_at: number;
  ended_at: number | null;
  warnings: string[];
  groups: Group[];
  parents: { children: number[]; similarity: number }[];
};
type Subject = {
  subject_uid: string;
  gateway_id: string | null;
  name: string;
  unknown: boolean;
  kind: "source" | "thing" | null;
};
type Defined = { gateway_id: string | null; deleted_at?: number | null };
type Definitions = { sources: Subject[]; applications: Application[]; rules: Rule[] };

type Link = { connected: boolean; last_error: string | null };
type Sync = Link & {
  backlog_events: number;
  backlog_files: number;
  oldest_unsynced_seconds: number | null;
  state_revision: number;
  refused_revision: number | null;
  refusal: string | null;
  model_download: string | null;
};
type Status = {
  version: string;
  uptime_seconds: number;
  media: number;
  media_bytes: number;
  pending_captures: number;
  problems: string[];
  models: string[];
  inference: { provider: string; device: string };
  inputs: string[];
  webhooks: { waiting: number; delivered: number; last_error: string | null };
  ftp: Ftp | null;
  disk: { total_bytes: number; free_bytes: number };
  sync: Sync | null;
  receiver: (Link & { gateways: number }) | null;
};
type Problem = { topic: string; message: string; advice: string; can_be_dismissed?: boolean };
type Desired = {
  revision: number;
  subjects: object[];
  applications: { application_id?: string; model_id?: string; add_input_subjects?: string[] }[];
  models: { name: string; version: string }[];
  rules: RuleFields[];
};
type Gateway = {
  state: "online" | "between_rounds" | "offline" | "unknown";
  differences: { entry: string; fields: string[] }[];
  gateway_id: string;
  online: boolean;
  last_seen: number | null;
  problems: string[];
  may_be_renamed_from: string[];
  last_status:
    (Partial<Status> & { progress?: { application_ids?: string[]; rule_ids?: string[] } }) | null;
  desired: Desired;
};

type User = { name: string; isAdmin: boolean; canAnswer: boolean; isTenant: boolean };
/** What a page is given from its address, `#page/id?fields`. `signal` ends when the user leaves it. */
type Visit = User & { id: string; fields: Record<string, string>; signal: AbortSignal };
type Page = {
  title: string;
  /** An address and its words. */
  back?: [string, string];
  beside?: Child;
  actions?: Child;
  content: Child;
  fillsScreen?: boolean;
};
type Child = Node | string | number | false | null | undefined | Child[];
type Statistics = {
  day: string;
  model_id: string | null;
  reviews: number;
  undecided: number;
  right: number;
  by_label: Record<string, Record<string, number> | undefined>;
  taken_for: Record<string, Record<string, number> | undefined>;
};
type Job = "good_or_bad" | "which_kind" | "find";
type Annotation = { label: string; corners: [number, number, number, number] };
type Example = Crop & { name: string; truth: Annotation[] };
type Examples = {
  model: string;
  task: Job;
  subjects: Record<string, string>;
  examples: Example[];
  obstacle: string | null;
  advice: string | null;
};
type Pile = { label: string; uid: string; words: string };
/** A camera, and the subject of what an application is given of its pictures. */
type Line = { source: Source; input: string };
type Training = {
  training_id: string;
  progress: number;
  version: string | null;
  error: string | null;
  ended_at: number | null;
};
type ScoredPicture = Example & {
  number: number;
  found: Annotation[];
  mistakes: number;
  outcome: string;
};
type ModelReport = {
  model_id: string;
  task: Job;
  threshold: number;
  summary: string[];
  cautions: string[];
  escapes: object | null;
  confusion: { label: string | null; taken_for: string | null; count: number }[];
  curve: { threshold: number; missed: number; wrong: number }[];
  pictures: ScoredPicture[];
};
