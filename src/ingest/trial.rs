//! Trying an inspection on recent pictures before it is saved. Nothing is stored or counted.

use std::{path::PathBuf, sync::Arc};

use super::Ingest;
use crate::{
    analysis::{
        Analysis, Content, Job, Mark, Origin, Pixels, Plan, Preview, Provenance, ViewSize,
        rulebook::ReadyRule,
    },
    decode::Frame,
    domain::{
        Association, Consensus, Error, Kind, Media, MediaId, Name, Result, Rule, RuleType, Subject,
        Timestamp,
    },
    rules::inspection::Judgement,
    store::Query,
};

const MOST_PICTURES: usize = 8;
/// Clips and pictures whose files are gone are passed over.
const MOST_LOOKED_AT: usize = 100;

pub struct TriedPicture {
    pub taken_at: Timestamp,
    pub preview: Preview,
    pub judgement: Judgement,
}

enum Sample {
    Frame(Arc<Frame>),
    Stored(MediaId, PathBuf),
}

impl Ingest {
    /// The applications run again, so that the verdicts are those of the present models and
    /// thresholds. The rule's schedule is ignored.
    pub async fn try_inspection(&self, rule: Rule) -> Result<Vec<TriedPicture>> {
        if rule.condition.kind() != RuleType::Inspection {
            return Err(Error::invalid("type: only an inspection can be tried on pictures"));
        }
        let input = rule.input_subject.clone();
        let subject = self.store.require::<Subject>(input.clone()).await;
        subject.map_err(|error| Error::invalid(error).within("input_subject"))?;
        let plan = self.planner.plan();
        let ready = plan.rulebook.on_trial(rule)?;
        let mut tried = Vec::new();
        for (taken_at, sample) in self.recent_pictures(&input).await? {
            match self.try_on(&plan, &ready, taken_at, sample).await {
                Ok(picture) => tried.extend(picture),
                // Retention took it meanwhile.
                Err(error) if error.kind == Kind::NotFound => {}
                Err(error) => return Err(error),
            }
        }
        Ok(tried)
    }

    async fn try_on(
        &self,
        plan: &Arc<Plan>,
        ready: &ReadyRule,
        taken_at: Timestamp,
        sample: Sample,
    ) -> Result<Option<TriedPicture>> {
        let pixels = match &sample {
            Sample::Frame(frame) => Pixels::Frame(frame.clone(), Arc::default()),
            Sample::Stored(_, file) => Pixels::File(file.clone()),
        };
        let job = Job::new(plan.clone(), Origin::Trial, ready.rule.input_subject.clone());
        let (_, Analysis { dimensions, mut results, .. }) =
            job.run(&self.workers, pixels).await?.picture()?;
        let observation = results.observations.pop().unwrap_or_default();
        let Some(judgement) = ready.judge_at_any_time(dimensions, &observation) else {
            return Ok(None);
        };

        let marks = results.assertions.iter().map(Mark::from).collect();
        let bounds = Some(ViewSize::Small.bounds());
        let rendering = self.workers.run(move |decoder, _| match sample {
            Sample::Frame(frame) => {
                Preview::of(&decoder.picture_of(&frame, bounds, &mut Default::default())?.1, marks)
            }
            Sample::Stored(media_id, file) => {
                let preview = Preview::of(&decoder.still(&file, 0, bounds)?, marks)?;
                Ok(Preview { media_id: Some(media_id), ..preview })
            }
        });
        Ok(Some(TriedPicture { taken_at, preview: rendering.await?, judgement }))
    }

    /// What the input's network cameras show now, and then its newest stored pictures.
    async fn recent_pictures(&self, input: &Name) -> Result<Vec<(Timestamp, Sample)>> {
        let uid = input.clone();
        let reading = self.store.read(move |view| {
            let mut cameras = view.cameras()?;
            cameras.retain(|camera| camera.streams_to(&uid));
            let newest = Query { reverse: true, ..Query::first(MOST_LOOKED_AT) };
            let mut stored: Vec<Media> = Vec::new();
            for Association { media_id, .. } in
                view.associations(&[uid], &Consensus::ANY, newest)?.items
            {
                if stored.iter().all(|media| media.media_id != media_id) {
                    stored.extend(view.get::<Media>(media_id)?);
                }
            }
            Ok((cameras, stored))
        });
        let (cameras, stored) = reading.await?;

        let mut samples = Vec::new();
        for showing in self.planner.plan().live.all() {
            if let Provenance::NetworkCamera(id) = &showing.provenance
                && let Content::Frame(frame, _) = &showing.content
                && cameras.iter().any(|camera| camera.network_camera_id == *id)
            {
                samples.push((showing.at, Sample::Frame(frame.clone())));
            }
        }
        for media in stored.iter().filter(|media| media.clip.is_none() && !media.bytes_dropped) {
            if samples.len() < MOST_PICTURES
                && let Ok(file) = self.store.file_of(media).await
            {
                samples.push((media.taken_at(), Sample::Stored(media.media_id, file)));
            }
        }
        samples.truncate(MOST_PICTURES);
        Ok(samples)
    }
}
