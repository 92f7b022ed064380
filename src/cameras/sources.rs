//! Everything that gives the gateway pictures: its network cameras, and whatever posts to it.

use std::{
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use serde::Serialize;
use utoipa::ToSchema;

use super::{Cameras, Mode, State, thinning::LONGEST_KEY_GAP};
use crate::{
    analysis::{Live, Provenance},
    catalog::keys::FIRST_ADMIN,
    domain::{
        Application, Camera, Consensus, Key, Media, Name, Result, Role, Subject, Timestamp, Topic,
    },
    store::{Query, View},
};

const STALLED_AFTER: Duration = Duration::from_secs(3);
const QUIET_AFTER: Duration = Duration::from_mins(5);
/// A sender with no camera key of its own cannot be removed, so it leaves the list by itself.
const FORGOTTEN_AFTER: Duration = Duration::from_hours(7 * 24);
/// After a start, senders are looked for among this many of each input's newest pictures.
const RECALLED_PICTURES: usize = 100;

#[derive(Clone, Copy, Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum SourceState {
    /// These five are a network camera's.
    Off,
    Connecting,
    Streaming,
    /// It is connected, and its frames are overdue.
    Stalled,
    Failing,
    /// A camera key that has sent no picture yet.
    Waiting,
    Posting,
    /// It has posted nothing for five minutes.
    Quiet,
}

#[derive(Serialize, ToSchema)]
pub struct PictureSource {
    /// A network camera's is its `network_camera_id`.
    source_id: String,
    name: String,
    /// Where its pictures go. This is the `input_subject` for its rules.
    subject_uid: Name,
    /// Null for a source that posts.
    network_camera_id: Option<Name>,
    /// The name of the key that it posts with.
    sender: Option<Name>,
    /// Those that take its subject.
    applications: Vec<Name>,
    state: SourceState,
    /// Null for a source that posts.
    mode: Option<Mode>,
    last_picture_at: Option<Timestamp>,
    /// Why it is failing.
    error: Option<String>,
}

/// What the list is made from.
struct Known<'a> {
    view: &'a View<'a>,
    applications: Vec<Application>,
    keys: Vec<Key>,
    now: Timestamp,
}

impl Cameras {
    /// By name.
    pub async fn sources(self: &Arc<Self>) -> Result<Vec<PictureSource>> {
        let cameras = self.clone();
        self.store.read(move |view| cameras.read_sources(view)).await
    }

    /// The posting cameras that have fallen silent while a rule waits for their pictures.
    pub(super) fn silent_cameras(&self, view: &View) -> Result<Vec<(Topic, String)>> {
        let (now, keys, mut problems) = (self.store.now(), view.keys()?, Vec::new());
        let mut rules = view.rules()?;
        rules.retain(|rule| {
            rule.active
                && rule.is_scheduled_at(now)
                && rule.is_scheduled_at(now.plus(-QUIET_AFTER.as_secs_f64()))
        });
        if rules.is_empty() {
            return Ok(problems);
        }
        for source in self.read_sources(view)? {
            let (SourceState::Quiet, Some(last)) = (source.state, source.last_picture_at) else {
                continue;
            };
            let is_camera = source.sender.is_none_or(|name| {
                keys.iter().any(|it| it.name == name && it.role == Role::Camera)
            });
            let (input, silence) = (source.subject_uid, now.since(last));
            if is_camera
                && rules.iter().any(|rule| rule.input_subject == input)
                && silence > usual_gap(view, &input)? * 3
            {
                let text = format!(
                    "the camera {} has posted nothing for {} minutes",
                    source.name,
                    silence.as_secs() / 60
                );
                problems.push((Topic::SilentCamera(input, source.source_id), text));
            }
        }
        Ok(problems)
    }

    fn read_sources(&self, view: &View) -> Result<Vec<PictureSource>> {
        let now = self.store.now();
        let known = Known { view, applications: view.applications()?, keys: view.keys()?, now };
        let live = self.live();
        if !self.has_recalled.load(Ordering::Relaxed) {
            known.recall_into(&live)?;
            self.has_recalled.store(true, Ordering::Relaxed);
        }
        let showings = live.all();

        let mut sources = Vec::new();
        for camera in view.cameras()? {
            let own = Provenance::NetworkCamera(camera.network_camera_id.clone());
            let showing = showings.iter().find(|showing| showing.provenance == own);
            sources.push(self.network_source(&known, camera, showing.map(|it| it.at)));
        }
        for showing in &showings {
            sources.extend(known.posting_source(&showing.provenance, Some(showing.at))?);
        }
        known.add_waiting_keys(&mut sources)?;
        known.drop_stand_ins(&mut sources);
        sort_and_tell_apart(&mut sources);
        Ok(sources)
    }

    fn network_source(
        &self,
        known: &Known,
        camera: Camera,
        last_picture_at: Option<Timestamp>,
    ) -> PictureSource {
        let status = self.status(&camera);
        let mut patience = STALLED_AFTER + camera.period() * 2;
        if status.mode != Mode::Full || self.is_thinned(&camera.network_camera_id) {
            patience += LONGEST_KEY_GAP;
        }
        let is_overdue = last_picture_at.is_some_and(|at| known.now.since(at) > patience);
        PictureSource {
            source_id: camera.network_camera_id.to_string(),
            name: camera.camera_name,
            applications: known.takers(&camera.subject_uid),
            subject_uid: camera.subject_uid,
            network_camera_id: Some(camera.network_camera_id),
            sender: None,
            mode: Some(status.mode),
            state: match status.state {
                State::Off => SourceState::Off,
                State::Connecting => SourceState::Connecting,
                State::Streaming if is_overdue => SourceState::Stalled,
                State::Streaming => SourceState::Streaming,
                State::Failing => SourceState::Failing,
            },
            last_picture_at,
            error: status.last_error.filter(|_| status.state == State::Failing),
        }
    }
}

impl Known<'_> {
    fn takers(&self, uid: &Name) -> Vec<Name> {
        let takers = self.applications.iter().filter(|it| it.input_subjects.contains(uid));
        takers.map(|application| application.application_id.clone()).collect()
    }

    fn has_camera_key(&self, sender: Option<&Name>) -> bool {
        self.keys.iter().any(|key| Some(&key.name) == sender && key.role == Role::Camera)
    }

    fn label_of(&self, sender: &Name) -> String {
        let key = self.keys.iter().find(|key| key.name == *sender);
        key.and_then(|key| key.label.clone()).unwrap_or_else(|| sender.to_string())
    }

    fn is_person(&self, sender: Option<&Name>) -> bool {
        sender.is_some() && !self.has_camera_key(sender)
    }

    /// Those that are bound to a subject, and have posted nothing yet.
    fn add_waiting_keys(&self, sources: &mut Vec<PictureSource>) -> Result<()> {
        for Key { name, subject_uid, .. } in &self.keys {
            let has_posted = sources.iter().any(|source| source.sender.as_ref() == Some(name));
            if let Some(subject_uid) = subject_uid.clone().filter(|_| !has_posted) {
                let sender = Some(name.clone());
                let expected = Provenance::Posted { subject_uid, sender, camera: None };
                sources.extend(self.posting_source(&expected, None)?);
            }
        }
        Ok(())
    }

    /// A person who sends a picture as a camera would is no second camera.
    fn drop_stand_ins(&self, sources: &mut Vec<PictureSource>) {
        let is_by_person = |source: &PictureSource| self.is_person(source.sender.as_ref());
        let cameras = sources.iter().filter(|source| !is_by_person(source));
        let with_camera: Vec<Name> = cameras.map(|source| source.subject_uid.clone()).collect();
        sources
            .retain(|source| !is_by_person(source) || !with_camera.contains(&source.subject_uid));
    }

    /// `None` if it is no longer a source, or is only a person who labels pictures.
    fn posting_source(
        &self,
        provenance: &Provenance,
        last_picture_at: Option<Timestamp>,
    ) -> Result<Option<PictureSource>> {
        let Provenance::Posted { subject_uid, sender, camera } = provenance else {
            return Ok(None);
        };
        let Some(subject) = self.view.get::<Subject>(subject_uid.clone())? else { return Ok(None) };
        let has_camera_key = self.has_camera_key(sender.as_ref());
        let is_known =
            |name: &Name| &**name == FIRST_ADMIN || self.keys.iter().any(|key| key.name == *name);
        let is_revoked = sender.as_ref().is_some_and(|name| !is_known(name));
        let is_person = self.is_person(sender.as_ref());
        let silence = last_picture_at.map(|at| self.now.since(at));
        if is_revoked
            || is_person && self.takers(subject_uid).is_empty()
            || !has_camera_key && (!subject.is_source() || silence > Some(FORGOTTEN_AFTER))
        {
            return Ok(None);
        }
        let name = match (camera, sender) {
            (Some(camera), _) => camera.clone(),
            (None, Some(sender)) if sender == subject_uid => subject.name,
            (None, Some(sender)) if has_camera_key => self.label_of(sender),
            (None, Some(sender)) => format!("{} ({sender})", subject.name),
            (None, None) => subject.name,
        };
        Ok(Some(PictureSource {
            source_id: provenance.source_id(),
            name,
            subject_uid: subject_uid.clone(),
            network_camera_id: None,
            mode: None,
            sender: sender.clone(),
            applications: self.takers(subject_uid),
            state: match silence {
                None => SourceState::Waiting,
                Some(silence) if silence < QUIET_AFTER => SourceState::Posting,
                Some(_) => SourceState::Quiet,
            },
            last_picture_at,
            error: None,
        }))
    }

    /// Finds the last picture that each source had before the start.
    fn recall_into(&self, live: &Live) -> Result<()> {
        let mut inputs = self.view.sources_in_use()?;
        inputs.extend(self.keys.iter().filter_map(|key| key.subject_uid.clone()));
        let newest = Query { reverse: true, ..Query::first(RECALLED_PICTURES) };
        for uid in &inputs {
            let page =
                self.view.associations(std::slice::from_ref(uid), &Consensus::ANY, newest)?;
            for association in page.items {
                let Some(media) = self.view.get::<Media>(association.media_id)? else { continue };
                let mut captures = self.view.captures_of(media.media_id)?;
                captures.retain(|it| it.subject_uid == *uid && !it.state.is_pending());
                if let Some(capture) = captures.iter().find(|capture| !capture.is_rerun) {
                    live.recall(Provenance::of(self.view, &media, uid)?, capture);
                }
            }
        }
        Ok(())
    }
}

/// A camera that posts only on motion often says nothing for long. This is the gap that a tenth of an
/// input's last pictures exceed, so that a night or an earlier outage does not count.
fn usual_gap(view: &View, input: &Name) -> Result<Duration> {
    let newest = Query { reverse: true, ..Query::first(RECALLED_PICTURES) };
    let page = view.associations(std::slice::from_ref(input), &Consensus::ANY, newest)?;
    let mut gaps = Vec::from_iter(
        page.items.windows(2).map(|pair| pair[0].updated_at.since(pair[1].updated_at)),
    );
    gaps.sort();
    Ok(gaps.iter().rev().nth(gaps.len().div_ceil(10)).copied().unwrap_or_default())
}

fn sort_and_tell_apart(sources: &mut [PictureSource]) {
    sources.sort_by_cached_key(|source| (source.name.to_lowercase(), source.source_id.clone()));
    for namesakes in sources.chunk_by_mut(|one, other| one.name == other.name) {
        if namesakes.len() > 1 {
            for source in namesakes {
                source.name = format!("{} ({})", source.name, source.source_id);
            }
        }
    }
}
