//! Analysing a clip frame by frame, in memory that does not grow with its length.

use std::{collections::BTreeMap, path::PathBuf, sync::Arc, time::Duration};

use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::{
    analysis::{Job, Origin, Pixels, Plan, Results, Stage, TIME_SLICE, Workers},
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

struct Wanted {
    frame: u32,
    picture: Picture,
}

/// Which applications want which frames.
struct Schedule {
    plan: Arc<Plan>,
    capture: Capture,
    format: Format,
    fps: f64,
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
        let schedule = Schedule { plan, capture: capture.clone(), format, fps: clip.fps, range };

        let threads = workers.count();
        let frames =
            workers.read_clip(move |decoder| decoder.frames(&path, format, threads)).await?;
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
            let (found, cursor) = tokio::try_join!(self.analyse(waiting), self.decode(frames))?;
            results.add_frame(found);
            self.cursor = cursor;
            // Saving clears the count of crashes, so it must wait for some progress.
            let has_progressed = self.next_frame > self.schedule.range.f0;
            if stop.is_cancelled() || has_progressed && started.elapsed() > SAVE_EVERY {
                break;
            }
        }
        Ok(results)
    }

    fn decode(&self, frames: Frames) -> impl Future<Output = Result<Option<Cursor>>> + use<'a> {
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
    fn sampling(&self, stage: &Stage) -> Sampling {
        let input = &self.capture.subject_uid;
        let is_needed = |stage: &Stage| {
            self.plan.rulebook.inspects_with(input, &stage.application.application_id)
        };
        let own = Sampling { fps: self.fps, rate: stage.application.frames_per_second };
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

    /// Decodes up to the next frame that is wanted, or for one time slice. `None` at the end.
    fn decode_next(&self, mut frames: Frames) -> Result<Option<Cursor>> {
        let started = Instant::now();
        while let Some(frame) = frames.advance()
            && frame <= self.range.f1
        {
            if self.wants(frame) {
                let bounds = self.plan.bounds(&self.capture.subject_uid, self.capture.focus);
                let waiting = Some(Wanted { frame, picture: frames.picture(bounds)? });
                return Ok(Some(Cursor { frames, waiting }));
            }
            if started.elapsed() > TIME_SLICE {
                return Ok(Some(Cursor { frames, waiting: None }));
            }
        }
        Ok(None)
    }

    fn job(&self, frame: u32) -> Job {
        let Capture { capture_id, subject_uid: input, focus, force_feedback, .. } =
            self.capture.clone();
        // Of a clip, only the first frame that is analysed is asked about.
        let force_feedback =
            force_feedback && !(self.range.f0..frame).any(|earlier| self.wants(earlier));
        let applications =
            self.stages(frame).map(|stage| stage.application.application_id.clone()).collect();
        let frame = FramePlace { number: frame, seconds: f64::from(frame) / self.fps };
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
    fn sampling_of(&self, application_id: Option<&Name>) -> Option<Sampling> {
        let stages = self.plan.stages(&self.capture.subject_uid);
        let own =
            stages.iter().find(|stage| Some(&stage.application.application_id) == application_id);
        Some(self.sampling(own.or(stages.first())?))
    }
}
