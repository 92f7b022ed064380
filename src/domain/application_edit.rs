//! A change to an application, as the API, the config file and the tenant all state it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use utoipa::ToSchema;

use super::{
    Application, ApplicationType, Error, Name, Probability, Rect, ReferenceEdge, Result, Size,
    Subject, Webhook,
    lenient::{self, nullable},
};

/// Cogniac's clients put the edge under this key of `app_type_config`.
const EDGE_IN_CONFIG: &str = "reference_edge";

const SAME_ZONE: f64 = 0.7;

/// A field that is left out keeps its value.
#[derive(Clone, Debug, Default, Deserialize, ToSchema)]
#[serde(default)]
pub struct ApplicationEdit {
    /// On creation only. Without it, one is made from the name.
    pub application_id: Option<Name>,
    pub name: Option<String>,
    #[serde(rename = "type")]
    pub kind: Option<ApplicationType>,
    #[serde(deserialize_with = "nullable")]
    description: Option<Option<String>>,
    active: Option<bool>,
    #[serde(deserialize_with = "nullable")]
    pub model_id: Option<Option<Name>>,
    /// Replaces them all.
    input_subjects: Option<Vec<Name>>,
    /// Adds these, and keeps the others.
    add_input_subjects: Option<Vec<Name>>,
    /// For a new application that names its model, one for each of its labels unless given.
    pub output_subjects: Option<Vec<Name>>,
    /// The output subjects that only people give. It is no problem that the model lacks them.
    review_subjects: Option<Vec<Name>>,
    learns_from: Option<Vec<Name>>,
    /// Sets the threshold of every output subject.
    threshold: Option<Probability>,
    /// Sets the thresholds of the output subjects that it names.
    detection_thresholds: BTreeMap<Name, Probability>,
    #[schema(minimum = 0)]
    frames_per_second: Option<f64>,
    #[schema(maximum = 255)]
    change_threshold: Option<u8>,
    requested_feedback_per_hour: Option<u32>,
    refresh_feedback: Option<bool>,
    /// Each is a box, bare or as `{"box": ...}`.
    #[schema(value_type = Option<Vec<Rect>>)]
    zones: Option<Vec<Zone>>,
    /// Unless given, new zones are in the pixels of an input's last picture of this hour, or its next.
    #[serde(deserialize_with = "nullable")]
    zones_drawn_on: Option<Option<Size>>,
    #[serde(deserialize_with = "nullable")]
    characters: Option<Option<String>>,
    #[serde(deserialize_with = "nullable")]
    reference_edge: Option<Option<ReferenceEdge>>,
    gateway_post_urls: Option<Vec<String>>,
    #[schema(value_type = Option<Object>)]
    app_type_config: Option<Map<String, Value>>,
}

/// A box as a zone is stored, or wrapped as a focus and a detection have it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(try_from = "Map<String, Value>")]
struct Zone(Rect);

impl TryFrom<Map<String, Value>> for Zone {
    type Error = Error;

    fn try_from(mut fields: Map<String, Value>) -> Result<Self> {
        match fields.remove("box") {
            Some(inner) => lenient::parse(inner).map(Self).map_err(|error| error.within("box")),
            None => lenient::parse(fields.into()).map(Self),
        }
    }
}

impl ApplicationEdit {
    /// The input subjects that it names.
    pub fn inputs(&self) -> impl Iterator<Item = &Name> {
        self.input_subjects.iter().chain(&self.add_input_subjects).flatten()
    }

    /// An edge that is not named here is dropped if it does not suit the type.
    fn edge_after(&self, old: &Application) -> Result<Option<ReferenceEdge>> {
        let kind = self.kind.unwrap_or(old.kind);
        let suits = |edge: &ReferenceEdge| kind.can_measure_from(*edge);
        let edge_in = |config: &Map<String, Value>| {
            ReferenceEdge::try_from(config.get(EDGE_IN_CONFIG)?.clone()).ok().filter(suits)
        };
        // A client may post back all that it has read, with a change in only one of the two places.
        let in_config = self.app_type_config.as_ref().and_then(edge_in);
        let new_in_config = in_config.filter(|edge| Some(*edge) != edge_in(&old.app_type_config));
        match self.reference_edge {
            Some(Some(edge)) if !suits(&edge) => Err(unsuitable_edge()),
            Some(named) if named == old.reference_edge => Ok(new_in_config.or(named)),
            Some(named) => Ok(named),
            None => Ok(in_config.or(old.reference_edge.filter(suits))),
        }
    }

    pub fn apply(self, old: Application) -> Result<Application> {
        let reference_edge = self.edge_after(&old)?;
        let old_model_id = old.model_id.clone();
        let mut input_subjects = self.input_subjects.unwrap_or(old.input_subjects);
        input_subjects.extend(self.add_input_subjects.unwrap_or_default());
        let zones: Vec<Rect> = match self.zones {
            Some(zones) => zones.into_iter().map(|Zone(rect)| rect).collect(),
            None => old.zones.clone(),
        };
        // Zones that were read, changed and sent back are still in the pixels that they were in.
        let is_kept = |zone: &Rect| {
            let is_box = zone.check(Size::square(u32::MAX)).is_ok();
            is_box && old.zones.iter().any(|other| other.overlap(*zone) >= SAME_ZONE)
        };
        let known_size = old.zones_drawn_on.filter(|_| zones.iter().any(is_kept));
        let drawn_on = self.zones_drawn_on.unwrap_or(known_size);
        let mut new = Application {
            name: self.name.unwrap_or(old.name),
            kind: self.kind.unwrap_or(old.kind),
            description: self.description.unwrap_or(old.description),
            active: self.active.unwrap_or(old.active),
            model_id: self.model_id.unwrap_or(old.model_id),
            input_subjects: distinct(input_subjects),
            output_subjects: distinct(self.output_subjects.unwrap_or(old.output_subjects.clone())),
            review_subjects: distinct(self.review_subjects.unwrap_or(old.review_subjects)),
            learns_from: self.learns_from.unwrap_or(old.learns_from),
            threshold: self.threshold.unwrap_or(old.threshold),
            frames_per_second: self.frames_per_second.unwrap_or(old.frames_per_second),
            change_threshold: self.change_threshold.unwrap_or(old.change_threshold),
            zones_drawn_on: drawn_on.filter(|_| !zones.is_empty()),
            zones,
            reference_edge,
            requested_feedback_per_hour: self
                .requested_feedback_per_hour
                .unwrap_or(old.requested_feedback_per_hour),
            refresh_feedback: self.refresh_feedback.unwrap_or(old.refresh_feedback),
            characters: self.characters.map_or(old.characters, Option::unwrap_or_default),
            gateway_post_urls: self.gateway_post_urls.unwrap_or(old.gateway_post_urls),
            app_type_config: self.app_type_config.unwrap_or(old.app_type_config),
            ..old
        };
        settle_edge_in_config(&mut new, old.reference_edge)?;
        if new.kind == ApplicationType::NearestExample {
            new.output_subjects =
                distinct([new.output_subjects, vec![Subject::unknown_uid()]].concat());
        }
        // A label that reviewers have added does not go with the model that never knew it.
        if new.model_id != old_model_id {
            new.output_subjects =
                distinct([new.output_subjects, new.review_subjects.clone()].concat());
        }
        new.review_subjects.retain(|uid| new.output_subjects.contains(uid));
        if new.frames_per_second < 0.0 {
            return Err(Error::invalid("frames_per_second: it cannot be negative"));
        }
        new.zones
            .iter()
            .try_for_each(|it| it.check(Size::square(u32::MAX)))
            .map_err(|error| error.within("zones"))?;
        if let Some(size) = new.zones_drawn_on
            && new.zones.iter().any(|zone| zone.inside(size.rect()).is_none())
        {
            return Err(Error::invalid(format!(
                "zones: one lies outside the picture of {size} that they were drawn on; set zones_drawn_on too"
            )));
        }
        new.gateway_post_urls
            .iter()
            .try_for_each(|it| Webhook::check_field("gateway_post_urls", Some(it)))?;
        // A client that read the application and sends it back still lists the outputs it removed.
        let is_known =
            |uid: &Name| new.output_subjects.contains(uid) || old.output_subjects.contains(uid);
        if let Some(uid) = self.detection_thresholds.keys().find(|uid| !is_known(uid)) {
            return Err(Error::invalid(format!(
                "detection_thresholds: `{uid}` is not an output subject"
            )));
        }
        if self.threshold.is_some() {
            new.detection_thresholds.clear();
        }
        new.detection_thresholds.extend(self.detection_thresholds);
        new.detection_thresholds
            .retain(|uid, own| new.output_subjects.contains(uid) && *own != new.threshold);
        Ok(new)
    }
}

/// Where a model measures, an edge in `app_type_config` must be usable, and afterwards is the one in
/// force. Without a model the config is the client's own, and stays as it is.
fn settle_edge_in_config(new: &mut Application, old_edge: Option<ReferenceEdge>) -> Result<()> {
    if !new.kind.gives_offsets() || new.model_id.is_none() {
        return Ok(());
    }
    let Some(stated) = new.app_type_config.get_mut(EDGE_IN_CONFIG) else { return Ok(()) };
    if !stated.is_null() {
        let edge = ReferenceEdge::try_from(stated.clone())
            .map_err(|error| error.within("app_type_config: reference_edge"))?;
        // The old edge just goes when the type changes.
        if !new.kind.can_measure_from(edge) && Some(edge) != old_edge {
            return Err(unsuitable_edge().within("app_type_config"));
        }
    }
    *stated = json!(new.reference_edge);
    Ok(())
}

fn unsuitable_edge() -> Error {
    Error::invalid(
        "reference_edge: offset_x takes left, right or a column, offset_y takes top, bottom or a \
         row, and other types take none",
    )
}

fn distinct(mut names: Vec<Name>) -> Vec<Name> {
    let mut seen = std::collections::BTreeSet::new();
    names.retain(|name| seen.insert(name.clone()));
    names
}
