//! A request that may bring a part's pictures. If it does not end with them stored, the inspections of
//! its subject count an error.

use axum::extract::Request;
use serde::Deserialize;
use serde_json::{Value, json};
use utoipa::ToSchema;

use super::claims::Claim;
use crate::{
    analysis::rulebook::Occasion,
    api::{
        GatewayApp,
        auth::Caller,
        request::{Expect, Fields, Submission},
    },
    decode::picture_name,
    domain::{Error, Metadata, Name, Result, Role},
    ingest::{CaptureOrder, Expected},
};

/// A refused request's serial is stored, so it is held to this.
const LONGEST_SERIAL: usize = 1024;

#[derive(Deserialize, ToSchema)]
pub(super) struct CaptureFields {
    /// Media that is stored already. Leave it out to send a file.
    pub media_id: Option<String>,
    capture_tag: Option<String>,
    force_feedback: Option<bool>,
}

pub(super) struct Push<'a> {
    api: &'a GatewayApp,
    caller: &'a Caller,
    /// The subject in its path, if its route has one.
    destination: Option<Name>,
    /// The subject that the part is expected at.
    input: Option<Name>,
    expected: Expected,
}

impl<'a> Push<'a> {
    /// With the fields that are known before its body is read.
    pub fn begin(
        api: &'a GatewayApp,
        caller: &'a Caller,
        destination: Option<Name>,
        fields: &Fields,
    ) -> Self {
        let mut push =
            Self { api, caller, destination, input: None, expected: Expected::default() };
        push.learn_from(fields);
        push
    }

    fn subject_in(&self, fields: &Fields) -> Result<Option<Name>> {
        if self.destination.is_some() {
            return Ok(self.destination.clone());
        }
        Ok(fields.get("subject_uid")?.or(self.caller.bound_subject().cloned()))
    }

    fn learn_from(&mut self, fields: &Fields) {
        let input = self.subject_in(fields).ok().flatten();
        let input = input.filter(|uid| self.caller.may_send_to(uid).is_ok());
        if let Some(uid) = input.as_ref().filter(|_| input != self.input) {
            self.expected.dismiss();
            self.expected = self.api.ingest.expect_part(uid, Occasion::Sent);
            self.input = input;
        }
        let text = |name| fields.get::<String>(name).ok()?.filter(|it| it.len() <= LONGEST_SERIAL);
        self.expected.describe(Metadata {
            external_media_id: text("external_media_id"),
            trigger_id: text("trigger_id"),
            network_camera_id: text("network_camera_id"),
            ..Metadata::default()
        });
    }

    /// With the capture that it asks for, if it has a subject.
    pub async fn read(&mut self, request: Request) -> Result<(Submission, Option<CaptureOrder>)> {
        let (mut submission, outcome) =
            Submission::read_until_refused(self.api, request, Expect::Media).await;
        submission.drop_device_fields(|field| {
            field.parse::<CaptureFields>().is_ok_and(|capture| capture.media_id.is_none())
                && field.parse::<Claim>().is_ok()
                && field.metadata(&Metadata::default()).is_ok()
        });
        self.learn_from(&submission.fields);
        outcome?;
        if submission.files.is_empty()
            && (is_camera_event(&submission) || has_only_foreign_fields(&submission))
        {
            if is_about_a_part(&submission) && self.expected.is_inspected() {
                return Err(Error::invalid("the picture is empty or missing"));
            }
            self.expected.dismiss();
        }
        let lost_picture = submission.lost_picture.take().map(|error| error.message);
        let order = self.order(&submission.fields)?;
        Ok((submission, order.map(|order| CaptureOrder { lost_picture, ..order })))
    }

    /// For a route that has the subject in its path.
    pub async fn read_for_subject(
        &mut self,
        request: Request,
    ) -> Result<(Submission, CaptureOrder)> {
        let (submission, order) = self.read(request).await?;
        Ok((submission, order.ok_or_else(|| Error::internal("the route has no subject"))?))
    }

    pub fn order(&self, fields: &Fields) -> Result<Option<CaptureOrder>> {
        let Some(uid) = self.subject_in(fields)? else { return Ok(None) };
        let order = capture_order(self.caller, uid, fields)?;
        if !order.is_input() {
            self.expected.dismiss();
        }
        Ok(Some(CaptureOrder { expected: self.expected.clone(), ..order }))
    }

    pub async fn end<T>(self, outcome: Result<T>) -> Result<T> {
        self.expected.conclude(outcome).await
    }
}

pub(super) fn capture_order(
    caller: &Caller,
    subject_uid: Name,
    fields: &Fields,
) -> Result<CaptureOrder> {
    caller.may_send_to(&subject_uid)?;
    let (claim, capture) = (fields.parse::<Claim>()?, fields.parse::<CaptureFields>()?);
    if claim.consensus().is_some() {
        caller.needs(&[Role::Admin]).map_err(|error| error.within("consensus"))?;
    }
    Ok(CaptureOrder {
        focus: claim.focus(),
        probability: claim.probability(),
        consensus: claim.consensus(),
        app_data: claim.app_data(fields.depth())?,
        comment: claim.comment,
        capture_tag: capture.capture_tag,
        force_feedback: capture.force_feedback.unwrap_or(false),
        ..CaptureOrder::plain(subject_uid, caller.name())
    })
}

/// Whether a request with no file is a camera's event, such as a heartbeat. JSON that is empty, or has
/// fields of ours, is rather a call that forgot its `media_id`.
pub(super) fn is_camera_event(submission: &Submission) -> bool {
    let ours = [
        "media_id",
        "source_url",
        "focus",
        "consensus",
        "probability",
        "uncal_prob",
        "app_data",
        "capture_tag",
        "force_feedback",
    ];
    let is_empty =
        |event: &String| serde_json::from_str::<Value>(event).is_ok_and(|json| json == json!({}));
    let in_event = |name: &str| {
        submission.fields.has(name) && submission.events.iter().any(|event| event.contains(name))
    };
    let has_content = submission.events.iter().any(|event| !is_empty(event));
    let names_our_field = ours.into_iter().any(in_event);
    has_content && !names_our_field
}

/// Such as the form `status=alive`.
fn has_only_foreign_fields(Submission { fields, .. }: &Submission) -> bool {
    let is_ours = |name: &String| {
        Metadata::is_field_of_a_request(name)
            || ["media_id", "subject_uid", "post_url"].contains(&name.as_str())
    };
    !fields.values.is_empty() && !fields.values.keys().any(is_ours)
}

/// Whether an event with no picture names a part, or has an empty place for its picture.
fn is_about_a_part(submission: &Submission) -> bool {
    let is_empty_picture =
        |(name, value): (&String, &Value)| value == "" && picture_name(name).is_some();
    let serial = submission.fields.get::<String>("external_media_id");
    serial.is_ok_and(|serial| serial.is_some_and(|it| !it.is_empty()))
        || submission.lost_picture.is_some()
        || submission.fields.values.iter().any(is_empty_picture)
}
