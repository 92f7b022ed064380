//! Scoring any version of any model on labelled pictures.

use std::{cmp::Reverse, sync::Arc};

use super::{
    examples::{Gathered, Gatherer},
    provenance_of,
    syllabus::teaches,
};
use crate::{
    domain::{Annotation, Application, Error, Name, Result, Task, report::Report},
    learn::{
        Learner,
        recipes::{Fingerprint, Provenance, Sample, distinct},
    },
};

/// Of an application's examples, the newest so many are taken.
const MOST_SCORED: usize = 1000;

/// One version, and how it is to be scored.
pub struct Scoring {
    pub model_id: String,
    pub task: Task,
    /// Those of the model.
    pub labels: Vec<String>,
    /// Those that the examples could have. A box with any other label is passed over.
    pub marked: Vec<Name>,
    pub threshold: Option<f32>,
    pub provenance: Option<Provenance>,
}

impl Scoring {
    /// `test` runs the version on one sample.
    pub async fn report<F: Future<Output = Result<Vec<Annotation>>>>(
        self,
        seen: Vec<(Fingerprint, Sample)>,
        test: impl Fn(Sample) -> F,
    ) -> Result<Report> {
        let Self { model_id, task, labels, marked, threshold, provenance } = self;
        if seen.is_empty() {
            return Err(Error::invalid("there is no labelled picture to score it on"));
        }
        if task != Task::GoodOrBad && labels.iter().all(|it| !marked.contains(&Name::slug(it))) {
            return Err(Error::invalid(format!(
                "`{model_id}` has none of the labels of these pictures"
            )));
        }
        let (mut cautions, mut tested, mut learnt) = (Vec::new(), Vec::new(), 0);
        for (fingerprint, sample) in distinct(task, seen, &mut cautions)? {
            let example = sample.example.clone();
            let held_out = provenance.as_ref().and_then(|it| it.held_out(&example, &fingerprint));
            learnt += usize::from(held_out.is_some());
            let mut found = match held_out {
                Some(found) => found,
                None => test(sample).await?,
            };
            found.retain(|annotation| task != Task::Find || marked.contains(&annotation.label));
            tested.push((example, found));
        }
        if learnt > 0 {
            cautions.push(format!(
                "It has learnt from {learnt} of these pictures. Each of those has the result that it \
                 got in the training, while it was held out."
            ));
        } else if provenance.is_none() {
            cautions.push(
                "If the model was trained on these pictures, its figures prove nothing.".into(),
            );
        }
        let mut report =
            Report::new(model_id, task, threshold.unwrap_or(Report::usual_threshold(task)), tested);
        report.cautions.extend(cautions);
        Ok(report)
    }
}

impl Learner {
    /// On an application's answers. It takes one worker, a picture at a time.
    pub async fn score(
        self: &Arc<Self>,
        application_id: Name,
        model: Option<Name>,
        version: Option<Name>,
        threshold: Option<f32>,
    ) -> Result<Report> {
        let reading = self.read(move |learner, view| {
            let application = view.require::<Application>(&application_id)?;
            let name = model.or(application.model_id.clone());
            let name =
                name.ok_or_else(|| Error::invalid("model: the application has none, so name one"))?;
            let registered = learner.models.require(view, &name)?;
            let version =
                version.map_or(registered.live(), |version| registered.version(&version))?;
            let (task, labels) =
                (Task::of(version.manifest.output.head)?, &version.manifest.labels);
            if !teaches(&application, task) {
                return Err(Error::invalid(format!(
                    "the application's answers do not suit the model `{name}`"
                )));
            }
            let (gatherer, mut gathered) = (
                Gatherer { view, files: learner.store.files(), task, labels },
                Gathered::default(),
            );
            gatherer.add(&application, &mut gathered)?;
            let model = learner.models.version(&name, version)?;
            let own_threshold =
                (task != Task::GoodOrBad).then_some(application.threshold.get() as f32);
            let scoring = Scoring {
                model_id: model.id.clone(),
                task,
                labels: labels.clone(),
                marked: gatherer.labels_of(&application)?,
                threshold: threshold.or(own_threshold),
                provenance: provenance_of(&learner.models, &name, version)?,
            };
            Ok((scoring, model, gathered.examples))
        });
        let (scoring, model, mut examples) = reading.await?;
        examples.sort_by_key(|example| Reverse(example.answered_at));
        let mut seen = Vec::new();
        for sample in examples.into_iter().take(MOST_SCORED).map(|example| example.sample) {
            seen.push(
                self.workers.run(|decoder, _| Ok((sample.fingerprint(decoder)?, sample))).await?,
            );
        }
        let test = |sample: Sample| {
            let model = model.clone();
            self.workers.run(move |decoder, threads| sample.test(decoder, &model, threads))
        };
        scoring.report(seen, test).await
    }
}
