//! Analysing a clip frame by frame, with no more than each frame's time in memory.

use std::{collections::BTreeMap, path::PathBuf, sync::Arc, time::Duration};

use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::{
    analysis::{
        Job, Origin, Pixels, Plan, Results, Stage, TIME_SLICE, Workers, rulebook::Observation,
    },
    decode::{Frames, Picture},
    domain::{
        AppData, Assertion, Author, Capture, CaptureState, Error, Focus, Format, FramePlace,
        FrameRange, Media, Name, Result, Sampling, Timeline,
    },
    store::{Store, View},
};

/// Results are stored this often, which is also the most work that a crash undoes.
const SAVE_EVERY: Duration = Duration::from_secs(2);

/// One capture's way through a clip.
pub struct ClipRun<'a> {
    workers: &'a Workers,
    schedule: Arc<Schedule>,
    /// `None` once the clip has ended.
    cursor: Option<Cursor>,
    next_frame: u32,
}

/// The open clip, and the frame that has been decoded and waits to be analysed.
struct Cursor {
    frames: Frames,
    /// `None` if the last time slice only skipped frames.
    waiting: Option<Wanted>,
}

/// What came of one turn at decoding.
#[derive(Default)]
struct Decoded {
    /// `None` at the end.
    cursor: Option<Cursor>,
    /// The first in the captured range, whether or not its frame is analysed.
    damage: Option<Observation>,
}

struct Wanted {
    frame: u32,
    picture: Picture,
}

/// Which applications want which frames.
struct Schedule {
    plan: Arc<Plan>,
    capture: Capture,
    format: Format,
    /// When each frame is shown.
    times: Vec<f64>,
    range: FrameRange,
}

impl<'a> ClipRun<'a> {
    /// Goes on from where the capture last saved its place.
    pub async fn open(
        workers: &'a Workers,
        plan: Arc<Plan>,
        capture: &Capture,
        media: &Media,
        path: PathBuf,
    ) -> Result<Self> {
        let (Some(clip), CaptureState::Pending { next_frame, .. }) = (media.clip, &capture.state)
        else {
            return Err(Error::internal("the capture is not of a clip, or not pending"));
        };
        let whole = FrameRange { f0: 0, f1: clip.num_frames.saturating_sub(1) };
        let asked = capture.focus.and_then(Focus::frames).unwrap_or(whole);
        let range = FrameRange { f0: asked.f0.max(*next_frame), ..asked };
        let format = media.media_format;
        let (threads, is_inspected) =
            (workers.count(), plan.rulebook.inspects(&capture.subject_uid));
        let opening = workers.read_clip(move |decoder| {
            let frames = if is_inspected {
                decoder.checked_frames(&path, format)?
            } else {
                decoder.frames(&path, format, threads)?
            };
            Ok((frames, decoder.frame_times(&path, format)?))
        });
        let (frames, times) = opening.await?;
        let schedule = Schedule { plan, capture: capture.clone(), format, times, range };
        let cursor = Some(Cursor { frames, waiting: None });
        Ok(Self { workers, schedule: Arc::new(schedule), cursor, next_frame: range.f0 })
    }

    pub fn has_ended(&self) -> bool {
        self.cursor.is_none()
    }

    pub fn next_frame(&self) -> u32 {
        self.next_frame
    }

    /// Analyses frames until it is time to save them, the clip ends, or the daemon stops.
    pub async fn next_stretch(&mut self, stop: &CancellationToken) -> Result<Results> {
        let started = Instant::now();
        let mut results = Results::default();
        while let Some(Cursor { frames, waiting }) = self.cursor.take() {
            if let Some(wanted) = &waiting {
                self.next_frame = wanted.frame + 1;
            }
            // The next frame is decoded while this one is analysed.
            let (found, decoded) = tokio::try_join!(self.analyse(waiting), self.decode(frames))?;
            results.add_frame(found);
            results.observations.extend(decoded.damage);
            self.cursor = decoded.cursor;
            // Saving clears the count of crashes, so it must wait for some progress.
            let has_progressed = self.next_frame > self.schedule.range.f0;
            if stop.is_cancelled() || has_progressed && started.elapsed() > SAVE_EVERY {
                break;
            }
        }
        Ok(results)
    }

    fn decode(&self, frames: Frames) -> impl Future<Output = Result<Decoded>> + use<'a> {
        let schedule = self.schedule.clone();
        self.workers.run(move |_, _| schedule.decode_next(frames))
    }

    fn analyse(&self, wanted: Option<Wanted>) -> impl Future<Output = Result<Results>> + use<'a> {
        let (workers, schedule) = (self.workers, self.schedule.clone());
        async move {
            let Some(Wanted { frame, picture }) = wanted else { return Ok(Results::default()) };
            let pixels = Pixels::Decoded(schedule.format, picture);
            let (_, analysis) = schedule.job(frame).run(workers, pixels).await?.picture()?;
            Ok(analysis.results)
        }
    }

    /// One result for each subject and application, from the frames that were stored for this capture.
    pub async fn summarise(self, store: &Store) -> Result<Vec<Assertion>> {
        let schedule = self.schedule;
        store.read(move |view| schedule.summarise(view)).await
    }
}

impl Schedule {
    /// An inspection can judge only a frame that all its applications took. So the applications
    /// that inspections need all go at the rate of the fastest.
    fn sampling(&self, stage: &Stage) -> Sampling<'_> {
        let input = &self.capture.subject_uid;
        let is_needed = |stage: &Stage| {
            self.plan.rulebook.inspects_with(input, &stage.application.application_id)
        };
        let own = Sampling { times: &self.times, rate: stage.application.frames_per_second };
        if !is_needed(stage) {
            return own;
        }
        let needed = self.plan.stages(input).iter().filter(|other| is_needed(other));
        needed.fold(own, |fastest, other| fastest.at_least(other.application.frames_per_second))
    }

    /// The applications that take `frame`. A frame that is asked for by itself goes to all.
    fn stages(&self, frame: u32) -> impl Iterator<Item = &Arc<Stage>> {
        let is_alone = self.capture.focus.is_some_and(|focus| focus.frame.is_some());
        let stages = self.plan.stages(&self.capture.subject_uid).iter();
        stages.filter(move |stage| {
            self.range.contains(frame) && (is_alone || self.sampling(stage).takes(frame))
        })
    }

    fn wants(&self, frame: u32) -> bool {
        self.stages(frame).next().is_some()
    }

    /// Decodes up to the next frame that is wanted, or for one time slice.
    fn decode_next(&self, mut frames: Frames) -> Result<Decoded> {
        let (started, mut decoded) = (Instant::now(), Decoded::default());
        loop {
            let next = frames.advance()?;
            // What is wrong after the last frame may have cost the rest of the range.
            let frame = next.unwrap_or(self.range.f1);
            let damage = frames.take_damage().filter(|_| self.range.contains(frame));
            decoded.damage = decoded.damage.or(damage.map(|it| self.spoilt_at(frame, &it)));
            if next.is_none() || frame > self.range.f1 {
                return Ok(decoded);
            }
            if self.wants(frame) {
                let bounds = self.plan.bounds(&self.capture.subject_uid, self.capture.focus);
                let waiting = Some(Wanted { frame, picture: frames.picture(bounds)? });
                return Ok(Decoded { cursor: Some(Cursor { frames, waiting }), ..decoded });
            }
            if started.elapsed() > TIME_SLICE {
                return Ok(Decoded { cursor: Some(Cursor { frames, waiting: None }), ..decoded });
            }
        }
    }

    fn spoilt_at(&self, frame: u32, damage: &str) -> Observation {
        let place = FramePlace::among(&self.times, frame);
        let cause = format!("the clip is damaged at {:.1} s: {damage}", place.seconds);
        Observation::damaged(place, cause)
    }

    fn job(&self, frame: u32) -> Job {
        let Capture { capture_id, subject_uid: input, focus, force_feedback, .. } =
            self.capture.clone();
        // Of a clip, only the first frame that is analysed is asked about.
        let force_feedback =
            force_feedback && !(self.range.f0..frame).any(|earlier| self.wants(earlier));
        let applications =
            self.stages(frame).map(|stage| stage.application.application_id.clone()).collect();
        let frame = FramePlace::among(&self.times, frame);
        let origin = Origin::ClipFrame { capture_id, frame, applications };
        Job { plan: self.plan.clone(), origin, input, focus, force_feedback }
    }

    fn summarise(&self, view: &View) -> Result<Vec<Assertion>> {
        let mut timelines = BTreeMap::new();
        for detection in view.detections_of(self.capture.media_id) {
            let detection = detection?;
            if detection.capture_id != Some(self.capture.capture_id) || detection.is_zero_count() {
                continue;
            }
            let Some(frame) = detection.focus.and_then(|focus| focus.frame) else { continue };
            let Some(sampling) = self.sampling_of(detection.app_id.as_ref()) else { continue };
            let key = (detection.subject_uid, detection.app_id.clone());
            let author =
                Author { app_id: detection.app_id, model_id: detection.model_id, user_id: None };
            let (_, timeline) =
                timelines.entry(key).or_insert_with(|| (author, Timeline::new(sampling)));
            timeline.sighted(frame, detection.uncal_prob);
        }
        let as_segment = |focus: Focus| Focus { frame: None, segment: focus.frames(), ..focus };
        let focus = self.capture.focus.and_then(|focus| as_segment(focus).if_any());
        let summaries = timelines.into_iter().map(|((subject, _), (author, timeline))| Assertion {
            focus,
            app_data: Some(AppData::SegmentList(timeline.segments)),
            ..Assertion::new(subject, author, timeline.best)
        });
        Ok(summaries.collect())
    }

    /// A later application in a chain sees the frames that the first one took.
    fn sampling_of(&self, application_id: Option<&Name>) -> Option<Sampling<'_>> {
        let stages = self.plan.stages(&self.capture.subject_uid);
        let own =
            stages.iter().find(|stage| Some(&stage.application.application_id) == application_id);
        Some(self.sampling(own.or(stages.first())?))
    }
}
