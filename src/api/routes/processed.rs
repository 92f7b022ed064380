//! What `/1/process` answers.

use std::collections::BTreeSet;

use axum::{
    Json,
    response::{IntoResponse, Response},
};
use serde::Serialize;
use serde_json::json;
use utoipa::ToSchema;

use super::processed_clip;
use crate::{
    analysis::Recorded,
    api::{
        Api,
        request::{Fields, Origin},
        wire::{DetectionBody, MediaBody},
    },
    domain::{Name, Occurrence, Result, Verdict},
    ingest::{Analysed, Findings},
};

#[derive(Serialize, ToSchema)]
pub struct Processed {
    detections: Vec<DetectionBody>,
    media_list: Vec<MediaBody>,
    other_media: Vec<MediaBody>,
    /// Those that looked at it. If there are none, empty `detections` say nothing about the picture.
    applications: BTreeSet<Name>,
    /// Those that began with it.
    occurrences: Vec<Occurrence>,
    /// The worst of theirs. Null if no inspection judged it, or its part needs further pictures to pass.
    verdict: Option<Verdict>,
}

/// Where the reply is to be posted too.
pub fn post_url_in(api: &Api, fields: &Fields) -> Result<Option<String>> {
    let post_url = fields.get::<String>("post_url")?;
    if let Some(url) = &post_url {
        api.webhooks.permit(url).map_err(|error| error.within("post_url"))?;
    }
    Ok(post_url)
}

pub async fn answer(
    api: &Api,
    origin: &Origin,
    Analysed { media, applications, found, gathering_rules }: Analysed,
    post_url: Option<String>,
) -> Result<Response> {
    let media = api.renderer(origin).media(media);
    let Recorded { detections, occurrences } = match found {
        Findings::InPicture(recorded) => recorded,
        Findings::InClip { analysed, judged } => {
            let reading = api.store.read(move |view| {
                let is_verdict =
                    |it: &Result<Occurrence>| !it.as_ref().is_ok_and(|it| it.verdict.is_none());
                view.occurrences_by(judged).filter(is_verdict).collect::<Result<Vec<_>>>()
            });
            let verdict = verdict_of(&reading.await?, &gathering_rules);
            return processed_clip::answer(
                api,
                analysed,
                judged,
                verdict,
                media,
                applications,
                post_url,
            )
            .await;
        }
    };
    let processed = Processed {
        detections: detections.into_iter().map(DetectionBody::from).collect(),
        media_list: vec![media],
        other_media: Vec::new(),
        applications,
        verdict: verdict_of(&occurrences, &gathering_rules),
        occurrences,
    };
    if let Some(url) = post_url {
        api.webhooks.post_later(url, json!(processed)).await?;
    }
    Ok(Json(processed).into_response())
}

fn verdict_of(occurrences: &[Occurrence], gathering_rules: &[Name]) -> Option<Verdict> {
    let has_concluded = |id: &Name| occurrences.iter().any(|it| it.rule_id == *id);
    let worst = occurrences.iter().filter_map(|occurrence| occurrence.verdict).max();
    worst.filter(|worst| *worst != Verdict::Pass || gathering_rules.iter().all(has_concluded))
}
