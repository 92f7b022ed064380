//! Analysing a clip frame by frame, in memory that does not grow with its length.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use tokio::time::Instant;

use super::{
    Pipeline,
    gate::Source,
    plan::{Plan, Results, Scene},
    pool::TURN,
    stage::Stage,
};
use crate::{
    decode::{Frames, Picture},
    domain::{
        AppData, Assertion, Author, Capture, CaptureState, Detection, Error, Focus, FrameRange,
        Media, Result, Sampling, Timeline,
    },
};

/// Results are stored this often, which is also the most work that a crash undoes.
const SAVE_EVERY: Duration = Duration::from_secs(2);

/// Which applications want which frames.
struct Schedule {
    plan: Arc<Plan>,
    capture: Capture,
    fps: f64,
    range: FrameRange,
}

enum Step {
    Wanted(u32, Picture),
    Skipped,
    End,
}

impl Schedule {
    fn sampling(&self, stage: &Stage) -> Sampling {
        Sampling { fps: self.fps, rate: stage.application.frames_per_second }
    }

    fn stages(&self, frame: u32) -> impl Iterator<Item = &Arc<Stage>> {
        let alone = self.capture.focus.is_some_and(|it| it.frame.is_some());
        let stages = self.plan.stages(&self.capture.subject_uid).iter();
        stages.filter(move |stage| {
            self.range.contains(frame) && (alone || self.sampling(stage).takes(frame))
        })
    }

    fn step(&self, frames: &mut Frames) -> Result<Step> {
        let started = Instant::now();
        while let Some(frame) = frames.advance().filter(|frame| *frame <= self.range.f1) {
            if self.stages(frame).next().is_some() {
                let bounds = self.plan.bounds(&self.capture.subject_uid, self.capture.focus);
                return Ok(Step::Wanted(frame, frames.picture(bounds)?));
            }
            if started.elapsed() > TURN {
                return Ok(Step::Skipped);
            }
        }
        Ok(Step::End)
    }

    /// One association for each subject, from the frames that were stored for this capture.
    fn summarise(
        &self,
        detections: impl Iterator<Item = Result<Detection>>,
    ) -> Result<Vec<Assertion>> {
        let stages = self.plan.stages(&self.capture.subject_uid);
        let mut timelines = BTreeMap::new();
        for detection in detections {
            let it = detection?;
            if it.is_zero_count() {
                continue;
            }
            let frame = it
                .focus
                .and_then(|focus| focus.frame)
                .filter(|_| it.capture_id == Some(self.capture.capture_id));
            // A later application in a chain sees the frames that the first one took.
            let stage = stages
                .iter()
                .find(|stage| Some(&stage.application.application_id) == it.app_id.as_ref());
            let Some((frame, stage)) = frame.zip(stage.or(stages.first())) else { continue };
            let author = Author { app_id: it.app_id, model_id: it.model_id, user_id: None };
            let entry = timelines
                .entry(it.subject_uid)
                .or_insert_with(|| (author, Timeline::new(self.sampling(stage))));
            entry.1.sighted(frame, it.uncal_prob);
        }
        let focus = self
            .capture
            .focus
            .and_then(|it| Focus { frame: None, segment: it.frames(), ..it }.if_any());
        let summaries = timelines.into_iter().map(|(subject, (author, timeline))| Assertion {
            focus,
            app_data: Some(AppData::SegmentList(timeline.segments)),
            ..Assertion::new(subject, author, timeline.best)
        });
        Ok(summaries.collect())
    }
}

impl Pipeline {
    pub(super) async fn analyse_clip(&self, capture: &Capture, media: &Media) -> Result<()> {
        let (Some(clip), CaptureState::Pending { next_frame, .. }) = (media.clip, &capture.state)
        else {
            return Err(Error::internal("the capture is not of a clip, or not pending"));
        };
        let asked = capture
            .focus
            .and_then(Focus::frames)
            .unwrap_or(FrameRange { f0: 0, f1: clip.num_frames.saturating_sub(1) });
        let range = FrameRange { f0: asked.f0.max(*next_frame), ..asked };
        let schedule = Arc::new(Schedule {
            plan: self.plan(),
            capture: capture.clone(),
            fps: clip.fps,
            range,
        });

        let (path, format, threads) =
            (self.file_of(media).await?, media.media_format, self.pool.workers);
        let frames = self.read_clip(move |decoder| decoder.frames(&path, format, threads)).await?;
        let (mut frames, mut step) = self.decode_step(&schedule, frames).await?;
        let (mut unsaved, mut saved_at, mut next_frame) =
            (Results::default(), Instant::now(), range.f0);
        loop {
            let ended = matches!(step, Step::End);
            if ended
                || self.stop.is_cancelled()
                || saved_at.elapsed() > SAVE_EVERY && next_frame > range.f0
            {
                let state = CaptureState::Pending { crashes: 0, next_frame };
                if !self.advance(capture, std::mem::take(&mut unsaved), state).await
                    || self.stop.is_cancelled()
                {
                    return Ok(());
                }
                saved_at = Instant::now();
            }
            if ended {
                break;
            }
            if let Step::Wanted(frame, _) = step {
                next_frame = frame + 1;
            }
            // The next frame is decoded while this one is analysed.
            let (results, next) = tokio::try_join!(
                self.analyse_step(&schedule, step),
                self.decode_step(&schedule, frames)
            )?;
            unsaved.extend(results);
            (frames, step) = next;
        }
        let summaries = self
            .store
            .read(move |view| schedule.summarise(view.detections_of(schedule.capture.media_id)));
        self.advance(
            capture,
            Results { assertions: summaries.await?, ..Results::default() },
            CaptureState::Done,
        )
        .await;
        Ok(())
    }

    async fn decode_step(
        &self,
        schedule: &Arc<Schedule>,
        mut frames: Frames,
    ) -> Result<(Frames, Step)> {
        let schedule = schedule.clone();
        self.pool.run(move |_| schedule.step(&mut frames).map(|step| (frames, step))).await
    }

    async fn analyse_step(&self, schedule: &Arc<Schedule>, step: Step) -> Result<Results> {
        let Step::Wanted(frame, picture) = step else { return Ok(Results::default()) };
        let schedule = schedule.clone();
        self.pool
            .run(move |load| {
                // Of a clip, one frame is asked about, not each.
                let force_feedback = schedule.capture.force_feedback
                    && (schedule.range.f0..frame).all(|it| schedule.stages(it).next().is_none());
                let (scene, mut results) = (
                    Scene {
                        picture: &picture,
                        source: Source::of(schedule.capture.capture_id),
                        frame: Some(frame),
                        force_feedback,
                        load,
                    },
                    Results::default(),
                );
                let region = schedule.capture.focus.and_then(|it| it.rect);
                schedule
                    .stages(frame)
                    .try_for_each(|stage| schedule.plan.run(stage, &scene, region, &mut results))?;
                Ok(results)
            })
            .await
    }
}
