//! What a filter sees: an association, with its media and with where it came from.

use std::sync::LazyLock;

use serde_json::{Value, json};

use crate::{
    domain::{
        Association, Capture, CaptureId, CaptureRef, Detection, DetectionId, DetectionRef, Error,
        Media, Metadata, Result, text,
    },
    store::Records,
};

const OWN: &str = "subject_uid media_id gateway_id probability consensus result app_data_type app_data focus updated_at \
    detection_id app_id model_id user_id capture_id capture_tag input_subject_uid parent_detection_id parent_app_id";
const OF_MEDIA: &str = "created_at taken_at media_format size md5 image_width image_height set_assignment uploaded_by_user input_subject video fps num_frames duration";
const ALIASES: [(&str, &str); 5] = [
    ("from_object", "media_id"),
    ("from_bucket", "input_subject_uid"),
    ("from_document", "parent_detection_id"),
    ("from_collection", "parent_app_id"),
    ("media.media_id", "media_id"),
];
/// These hold JSON of any shape, so any path below them is a field.
const OPEN: [&str; 3] = ["app_data.", "focus.", "media.custom_data."];
pub const TIMES: [&str; 4] =
    ["updated_at", "media.taken_at", "media.created_at", "media.media_timestamp"];
/// No filter can name it.
const OWN_VALUES: &str = "own_values";

static FIELDS: LazyLock<Vec<String>> = LazyLock::new(|| {
    let metadata = json!(Metadata::default());
    let of_media = OF_MEDIA
        .split(' ')
        .chain(metadata.as_object().into_iter().flat_map(|it| it.keys().map(String::as_str)));
    OWN.split(' ').map(String::from).chain(of_media.map(|name| format!("media.{name}"))).collect()
});

/// The document's own name for a field. `metadata.x` is the media's `x`, or else in its `custom_data`.
pub fn resolve(field: &str) -> Result<String> {
    let is_known =
        |name: &String| FIELDS.contains(name) || OPEN.iter().any(|prefix| name.starts_with(prefix));
    let spellings = match (
        ALIASES.iter().find(|(alias, _)| *alias == field),
        field.strip_prefix("metadata."),
    ) {
        (Some((_, name)), _) => vec![name.to_string()],
        (None, Some(rest)) => vec![format!("media.{rest}"), format!("media.custom_data.{rest}")],
        (None, None) => vec![field.into()],
    };
    spellings.into_iter().find(is_known).ok_or_else(|| {
        let in_media = Some(format!("media.{field}")).filter(is_known);
        let likely =
            in_media.as_deref().or(text::closest(field, FIELDS.iter().map(String::as_str)));
        let hint = likely.map_or_else(
            || format!("the fields are {}", FIELDS.join(", ")),
            |it| format!("did you mean `{it}`?"),
        );
        Error::invalid(format!("field: there is no `{field}`; {hint}"))
    })
}

/// Reads a date as the Unix seconds that a field of time holds.
pub fn in_kind_of(field: &str, value: Value) -> Value {
    let date = value
        .as_str()
        .filter(|_| TIMES.contains(&field))
        .and_then(|text| text.parse::<jiff::Timestamp>().ok());
    date.map_or(value, |it| (it.as_microsecond() as f64 / 1e6).into())
}

/// Lists along the way are flattened, and nulls left out.
pub fn values_at<'a>(document: &'a Value, field: &str) -> Vec<&'a Value> {
    let items =
        |value: &'a Value| value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
    let step = |found: Vec<&'a Value>, key| {
        found
            .into_iter()
            .filter_map(|it| it.get(key))
            .flat_map(items)
            .filter(|it| !it.is_null())
            .collect()
    };
    field.split('.').fold(vec![document], step)
}

/// One document for each application's result, so that none hides another from a filter.
pub fn all_of(records: &dyn Records, association: &Association) -> Result<Vec<Value>> {
    if association.application_results.is_empty() {
        return Ok(vec![of(records, association, DetectionId(association.revision))?]);
    }
    let mut documents = Vec::new();
    for result in &association.application_results {
        let mut document = of(records, association, result.detection_id)?;
        document["app_id"] = json!(result.app_id);
        document["result"] = json!(result.consensus);
        document["app_data_type"] = json!(result.app_data_type);
        document["app_data"] = json!(result.app_data);
        // The index goes by the association's own two, so a filter must as well.
        document[OWN_VALUES] =
            json!({ "probability": result.probability, "consensus": result.consensus });
        documents.push(document);
    }
    Ok(documents)
}

/// The value to show for a field. Where one application's result has its own, it is that.
pub fn shown<'a>(document: &'a Value, field: &str) -> &'a Value {
    match document[OWN_VALUES].get(field) {
        Some(own) => own,
        None => field.split('.').fold(document, |value, key| &value[key]),
    }
}

fn of(
    records: &dyn Records,
    association: &Association,
    detection_id: DetectionId,
) -> Result<Value> {
    let media_id = association.media_id;
    let detection_at =
        |detection_id| records.get::<Detection>(DetectionRef { media_id, detection_id });
    let detection = detection_at(detection_id)?;
    let parent = detection
        .as_ref()
        .and_then(|it| it.parent_detection_id)
        .map(detection_at)
        .transpose()?
        .flatten();
    // An association that a bare capture made has that capture's id as its revision.
    let capture_id =
        detection.as_ref().map_or(Some(CaptureId(association.revision)), |it| it.capture_id);
    let capture = capture_id
        .map(|capture_id| records.get::<Capture>(CaptureRef { media_id, capture_id }))
        .transpose()?
        .flatten();

    let (mut document, detection) = (json!(association), json!(detection));
    for field in ["detection_id", "app_id", "model_id", "user_id", "parent_detection_id"] {
        document[field] = detection[field].clone();
    }
    document["capture_id"] = json!(capture_id);
    document["capture_tag"] = json!(capture.as_ref().map(|it| &it.capture_tag));
    document["input_subject_uid"] = json!(association.input_subject);
    document["result"] = json!(association.consensus);
    document["parent_app_id"] = json!(parent.map(|it| it.app_id));
    document["media"] = records.get::<Media>(media_id)?.map_or(Value::Null, flattened);
    Ok(document)
}

pub fn flattened(media: Media) -> Value {
    let mut flat = json!(media);
    for part in [flat["metadata"].take(), flat["clip"].take()] {
        part.as_object().into_iter().flatten().for_each(|(name, value)| flat[name] = value.clone());
    }
    flat["taken_at"] = json!(media.taken_at());
    flat["video"] = media.clip.is_some().into();
    // A form or a camera sends its JSON as text.
    if let Some(parsed @ Value::Object(_)) =
        flat["custom_data"].as_str().and_then(|text| serde_json::from_str(text).ok())
    {
        flat["custom_data"] = parsed;
    }
    flat
}
