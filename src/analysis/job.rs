//! The one way from a picture to its results.
//!
//! A [`Job`] is told where its picture comes from. That origin alone decides whether an earlier
//! picture's findings may stand in, how soon it runs, and what a failure means. How large the picture
//! is decoded depends only on the job's input and focus.

use std::{path::PathBuf, sync::Arc};

use parking_lot::Mutex;

use super::{
    plan::Plan,
    pool::Priority,
    result_cache::CacheKey,
    results::{Results, Scene},
    signature::Signature,
    workers::Workers,
};
use crate::{
    decode::{Decoder, Frame, Opened, Picture, Scaler},
    domain::{CaptureId, Focus, Format, FramePlace, Metadata, Name, Probe, Rect, Result, Size},
    infer::Threads,
    rules::inspection::Whole,
};

#[derive(Clone)]
pub enum Origin {
    /// Sent by HTTP or FTP, or captured again from the store.
    Posted { sender: Option<Name>, camera: Option<String> },
    /// Stored media in a batch, or after a deploy.
    Rerun,
    /// Taken because a PLC or a caller asked for a picture now.
    Triggered,
    /// A frame of a watched camera. A frame that `can_wait` gets one core even when more are idle,
    /// which takes longer and costs less.
    Stream { camera: Name, can_wait: bool },
    /// Of the applications that take the input, only these are due to see this frame.
    ClipFrame { capture_id: CaptureId, frame: FramePlace, applications: Vec<Name> },
    /// To see what a rule would make of it. Nothing will be stored.
    Trial,
}

impl Origin {
    pub fn posted(sender: Option<&Name>, metadata: &Metadata) -> Self {
        Self::Posted { sender: sender.cloned(), camera: metadata.network_camera_id.clone() }
    }

    pub fn priority(&self) -> Priority {
        match self {
            Self::Triggered => Priority::Trigger,
            Self::Stream { camera, .. } => Priority::Stream(camera.clone()),
            Self::Posted { .. } | Self::Rerun | Self::ClipFrame { .. } | Self::Trial => {
                Priority::Ordinary
            }
        }
    }
}

/// Where a job finds its picture.
pub enum Pixels {
    File(PathBuf),
    /// With the scaler that the camera keeps from frame to frame.
    Frame(Arc<Frame>, Arc<Mutex<Scaler>>),
    /// Within [`Plan::bounds`] for the job's input and focus.
    Decoded(Format, Picture),
}

pub struct Job {
    pub plan: Arc<Plan>,
    pub origin: Origin,
    pub input: Name,
    pub focus: Option<Focus>,
    pub force_feedback: bool,
}

pub struct Analysis {
    /// Of the upright original.
    pub dimensions: Size,
    pub results: Results,
    /// How a stream's frame looks. It is empty for any other picture.
    pub signature: Signature,
}

impl Analysis {
    pub fn probe(&self, format: Format) -> Probe {
        Probe { format, dimensions: self.dimensions, clip: None }
    }
}

impl Job {
    /// For the whole picture.
    pub fn new(plan: Arc<Plan>, origin: Origin, input: Name) -> Self {
        Self { plan, origin, input, focus: None, force_feedback: false }
    }

    /// Runs the applications that take the input, and those that their results feed. A file that turns
    /// out to be a clip is left unread.
    pub async fn run(self, workers: &Workers, pixels: Pixels) -> Result<Opened<Analysis>> {
        let priority = self.origin.priority();
        let work = move |decoder: &Decoder, threads| {
            let bounds = self.plan.bounds(&self.input, self.focus);
            let opened = match pixels {
                Pixels::File(path) => decoder.open(&path, bounds)?,
                Pixels::Frame(frame, scaler) => {
                    let (format, picture) =
                        decoder.picture_of(&frame, bounds, &mut scaler.lock())?;
                    Opened::Picture(format, picture)
                }
                Pixels::Decoded(format, picture) => Opened::Picture(format, picture),
            };
            Ok(match opened {
                Opened::Picture(format, picture) => {
                    Opened::Picture(format, self.analyse(&picture, threads)?)
                }
                Opened::Clip(format) => Opened::Clip(format),
            })
        };
        workers.run_as(priority, work).await
    }

    fn analyse(&self, picture: &Picture, threads: Threads) -> Result<Analysis> {
        let scene = Scene {
            picture,
            cache_key: self.cache_key(),
            frame: self.frame().map(|frame| frame.number),
            force_feedback: self.force_feedback,
            threads: match self.origin {
                Origin::Stream { can_wait: true, .. } => Threads::One,
                _ => threads,
            },
            signature: Default::default(),
        };
        let results = match self.run_applications(&scene) {
            Err(error) if self.is_failure_a_verdict() => {
                Results { failure: Some(error.message), ..Results::default() }
            }
            outcome => outcome?,
        };
        let signature = match self.origin {
            Origin::Stream { .. } => scene.signature().as_ref().clone(),
            _ => Signature::default(),
        };
        Ok(Analysis { dimensions: picture.dimensions, results, signature })
    }

    fn run_applications(&self, scene: &Scene) -> Result<Results> {
        let region = self.region(scene.picture)?;
        let rulebook = &self.plan.rulebook;
        let mut results = Results { rulebook: Some(rulebook.clone()), ..Results::default() };
        for stage in self.plan.stages(&self.input) {
            if self.is_due(&stage.application.application_id) {
                self.plan.run(stage, scene, region, &mut results)?;
            }
        }
        let mut observation = results.take_observation(self.frame());
        let is_trial = matches!(self.origin, Origin::Trial);
        if rulebook.inspects(&self.input) || is_trial {
            let Picture { pixels, damage, .. } = scene.picture;
            observation.picture = Whole::check(pixels, damage.as_deref());
        }
        if rulebook.watches(&self.input) || is_trial {
            results.observations.push(observation);
        }
        Ok(results)
    }

    fn region(&self, picture: &Picture) -> Result<Option<Rect>> {
        let Some(region) = self.focus.and_then(|focus| focus.rect) else { return Ok(None) };
        region.check(picture.dimensions).map_err(|error| error.within("focus"))?;
        Ok(Some(region))
    }

    fn frame(&self) -> Option<FramePlace> {
        match self.origin {
            Origin::ClipFrame { frame, .. } => Some(frame),
            _ => None,
        }
    }

    fn is_due(&self, application_id: &Name) -> bool {
        match &self.origin {
            Origin::ClipFrame { applications, .. } => applications.contains(application_id),
            _ => true,
        }
    }

    /// Which earlier pictures may lend their findings to this one. None may if the input is inspected,
    /// since a flaw can be too small to count as a change.
    fn cache_key(&self) -> Option<CacheKey> {
        if self.plan.rulebook.inspects(&self.input) {
            return None;
        }
        match &self.origin {
            Origin::Posted { sender, camera } => Some(CacheKey::of((&self.input, sender, camera))),
            Origin::Stream { camera, .. } => Some(CacheKey::of(camera)),
            Origin::ClipFrame { capture_id, .. } => Some(CacheKey::of(capture_id)),
            Origin::Rerun | Origin::Triggered | Origin::Trial => None,
        }
    }

    /// A part's picture is stored with the verdict `error`. Any other failure is the caller's: it fails
    /// a stream's camera or a clip's capture, and the rules learn of it from those.
    fn is_failure_a_verdict(&self) -> bool {
        matches!(self.origin, Origin::Posted { .. } | Origin::Triggered)
            && self.plan.rulebook.inspects(&self.input)
    }
}
