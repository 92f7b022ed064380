//! What a training of an application would learn, and from which examples.

use std::{cmp::Reverse, collections::BTreeMap};

use super::examples::{AnsweredSample, Gathered, Gatherer};
use crate::{
    analysis::types,
    domain::{
        Annotation, Application, ApplicationType, Error, Example, Manifest, Media, Name, Result,
        ScoredBox, Subject, Task,
    },
    learn::{
        answers,
        recipes::{Provenance, check_counts, most_examples, refuse_two_labels},
    },
    registry::Models,
    store::{Files, View},
};

/// A box that covers this much of a picture says something of it as a whole.
const WHOLE_PICTURE: f64 = 0.9;
/// New examples that the model had right are worth a training once they are this share of the old.
const WORTHWHILE_SHARE: f32 = 0.2;

pub struct Syllabus {
    /// It gets the new version.
    pub model: Name,
    pub task: Task,
    pub labels: Vec<String>,
    /// What a person has chosen for the live version, if camgate has trained that.
    pub anomaly_threshold: Option<f64>,
    /// For each label that an example can have, the application's output subject.
    pub subjects: BTreeMap<Name, Name>,
    /// Corrections come first, and then the newest.
    pub gathered: Gathered,
}

impl Syllabus {
    /// A model learns from the answers of every application that uses it, since it must serve them all.
    pub fn of(
        view: &View,
        files: &Files,
        models: &Models,
        application: &Application,
        model: Option<Name>,
    ) -> Result<Self> {
        let own_model = application.model_id.clone().filter(|name| !models.is_built_in(name));
        let model =
            model.or(own_model).map_or_else(|| model_of_its_own(view, models, application), Ok)?;
        if models.is_built_in(&model) {
            return Err(Error::invalid(format!(
                "model: `{model}` is built in; choose another name"
            )));
        }
        let registered = models.find(view, &model)?;
        let live = registered.as_ref().map(|it| it.live()).transpose()?.map(|it| &it.manifest);
        let task = task_of(view, application, live)?;
        if live.is_some_and(|live| Task::of(live.output.head).ok() != Some(task)) {
            return Err(Error::invalid(format!(
                "model: `{model}` does another kind of job; choose another name"
            )));
        }

        let mut teachers = view.applications()?;
        teachers.retain(|it| {
            it.model_id.as_ref() == Some(&model)
                && it.application_id != application.application_id
                && teaches(it, task)
        });
        teachers.insert(0, application.clone());
        let labels = labels_for(view, task, &teachers, live)?;
        let gatherer = Gatherer { view, files, task, labels: &labels };
        let mut gathered = Gathered::default();
        for (place, teacher) in teachers.iter().enumerate() {
            // In the answers of one that looks for less, the other things are not marked.
            let known = gatherer.labels_of(teacher)?;
            let is_narrowed =
                live.iter().flat_map(|it| &it.labels).any(|it| !known.contains(&Name::slug(it)));
            if place == 0 || task != Task::Find || !is_narrowed {
                gatherer.add(teacher, &mut gathered)?;
            }
        }
        let is_label = |said: &Annotation| {
            task == Task::GoodOrBad || labels.iter().any(|it| Name::slug(it) == said.label)
        };
        gathered.examples.retain(|it| it.sample.example.truth.iter().all(is_label));
        keep_the_most_telling(&mut gathered, task, labels.len());
        let outputs =
            gatherer.labels_of(application)?.into_iter().zip(application.output_subjects.clone());
        let anomaly_threshold =
            live.filter(|it| it.backbone.is_some()).and_then(|it| it.output.anomaly_threshold);
        Ok(Self {
            model,
            task,
            anomaly_threshold,
            subjects: outputs.rev().collect(),
            labels,
            gathered,
        })
    }

    pub fn examples(&self) -> impl Iterator<Item = &Example> + Clone {
        self.gathered.examples.iter().map(|it| &it.sample.example)
    }

    pub fn check(&self) -> Result<()> {
        self.refuse_rivals()?;
        check_counts(self.task, &self.labels, self.examples()).map_err(|error| {
            match self.left_out() {
                Some(left_out) => Error::invalid(format!("{error}. {left_out}")),
                None => error,
            }
        })
    }

    /// Fails if one file has two labels. Only the training itself knows a copy that was saved anew.
    fn refuse_rivals(&self) -> Result<()> {
        let mut by_content = BTreeMap::new();
        for sample in self.gathered.examples.iter().map(|it| &it.sample) {
            if let Some(other) = by_content.insert(sample.content_key(), sample) {
                refuse_two_labels(self.task, other, sample)?;
            }
        }
        Ok(())
    }

    /// For the report of a version that follows `last`.
    pub fn cautions(&self, last: Option<&Provenance>) -> Vec<String> {
        let dropped = last.map(|last| self.dropped_from(last)).filter(|count| *count > 0);
        let dropped = dropped.map(|count| {
            format!("Examples of the last version that this one has not learnt from, or not with the same answer: {count}.")
        });
        self.left_out().into_iter().chain(dropped).collect()
    }

    /// Why a version that follows `last` is worth training, if it is.
    pub fn advice(&self, last: &Provenance) -> Option<String> {
        let new =
            Vec::from_iter(self.gathered.examples.iter().filter(|it| !last.knows(&it.sample)));
        let corrections = new.iter().filter(|it| it.sample.is_correction).count();
        let has_new_label = |it: &&AnsweredSample| {
            it.sample
                .example
                .truth
                .iter()
                .any(|said| !last.examples.iter().any(|old| old.example.has(&said.label)))
        };
        let is_changed =
            |it: &&AnsweredSample| last.examples.iter().any(|old| old.shows(&it.sample));
        let cause = if corrections > 0 {
            format!("it has not learnt from {corrections} of the results that were corrected")
        } else if new.iter().any(has_new_label) {
            "there are examples of something that it has never been shown".into()
        } else if new.iter().any(is_changed) {
            "an answer that it has learnt from has been changed".into()
        } else if new.len() as f32 >= WORTHWHILE_SHARE * last.examples.len() as f32 {
            format!("{} examples are new", new.len())
        } else {
            return None;
        };
        Some(format!("A new training is worth it: {cause}."))
    }

    fn dropped_from(&self, last: &Provenance) -> usize {
        let examples = &self.gathered.examples;
        last.examples
            .iter()
            .filter(|learnt| !examples.iter().any(|it| learnt.is(&it.sample)))
            .count()
    }

    fn left_out(&self) -> Option<String> {
        let reasons =
            self.gathered.left_out.iter().map(|(reason, count)| format!("{count} {reason}"));
        let reasons = Vec::from_iter(reasons).join(", ");
        (!reasons.is_empty()).then(|| format!("Answers that were left out: {reasons}."))
    }
}

/// The one that it has last been trained for, or else a new one with its id.
fn model_of_its_own(view: &View, models: &Models, application: &Application) -> Result<Name> {
    let id = &application.application_id;
    let mut trainings = view.trainings()?.into_iter().rev();
    if let Some(last) = trainings.find(|it| it.application_id == *id && it.version.is_some()) {
        return Ok(last.model);
    }
    for name in id.variants() {
        if models.find(view, &name)?.is_none() {
            return Ok(name);
        }
    }
    Err(Error::internal("there is no free name"))
}

/// Whether the answers of its type hold what this task needs.
pub fn teaches(application: &Application, task: Task) -> bool {
    use ApplicationType::{BoxDetection, DetectionFullframe};
    match task {
        Task::GoodOrBad => matches!(application.kind, BoxDetection | DetectionFullframe),
        Task::WhichKind => types::of(application.kind).picks_one(),
        Task::Find => application.kind == BoxDetection,
    }
}

fn task_of(view: &View, application: &Application, live: Option<&Manifest>) -> Result<Task> {
    let known = live.and_then(|manifest| Task::of(manifest.output.head).ok());
    let verdicts = calls_whole_pictures_good(view, application)?.then_some(Task::GoodOrBad);
    let mut candidates = known.into_iter().chain(verdicts).chain([Task::WhichKind, Task::Find]);
    candidates.find(|task| teaches(application, *task)).ok_or_else(|| {
        Error::invalid(
            "only an application that finds boxes or chooses a label can be trained; train such a \
             one, and give its model to this",
        )
    })
}

/// A detector may have a label `good` too, for each good thing that it finds.
fn calls_whole_pictures_good(view: &View, application: &Application) -> Result<bool> {
    let good = Name::slug(Task::GOOD);
    if !application.output_subjects.contains(&good) {
        return Ok(false);
    }
    let (mut whole, mut partial) = (0, 0);
    for about in answers::answered_places(view, application)? {
        let (answer, media) =
            (answers::read(view, application, &about)?, view.get::<Media>(about.media_id)?);
        let (Some(answer), Some(media)) = (answer, media) else { continue };
        let region = about.focus.and_then(|focus| focus.rect).unwrap_or(media.dimensions().rect());
        for marked in ScoredBox::all_in(answer.about(&good).and_then(|said| said.app_data.as_ref()))
        {
            *if marked.rect.overlap(region) >= WHOLE_PICTURE {
                &mut whole
            } else {
                &mut partial
            } += 1;
        }
    }
    Ok(whole >= partial)
}

/// Each is one by which an application finds its output subject.
fn labels_for(
    view: &View,
    task: Task,
    teachers: &[Application],
    live: Option<&Manifest>,
) -> Result<Vec<String>> {
    let known = live.map_or(&[][..], |manifest| &manifest.labels);
    let (subjects, mut labels) = (view.subjects()?, Vec::<String>::new());
    for teacher in teachers {
        let served =
            types::of(ApplicationType::BoxDetection).subjects_for(known, teacher, &subjects);
        let no_kind = (teacher.kind == ApplicationType::NearestExample).then(Subject::unknown_uid);
        for uid in teacher.output_subjects.iter().filter(|uid| Some(*uid) != no_kind.as_ref()) {
            let name = view.require::<Subject>(uid)?.name;
            let label = match served.iter().position(|subject| subject.as_ref() == Some(uid)) {
                Some(class) => known[class].clone(),
                None if Name::slug(&name) != *uid && Name::slug(uid) == *uid => uid.to_string(),
                None => name,
            };
            if labels.iter().all(|other| Name::slug(other) != Name::slug(&label)) {
                labels.push(label);
            }
        }
    }
    if task != Task::GoodOrBad {
        return Ok(labels);
    }
    labels.retain(|label| *Name::slug(label) != *Task::GOOD);
    Ok(match (known, &labels[..]) {
        ([_, _], _) => known.into(),
        (_, [bad]) => vec![Task::GOOD.into(), bad.clone()],
        _ => vec![Task::GOOD.into(), Task::BAD.into()],
    })
}

fn keep_the_most_telling(gathered: &mut Gathered, task: Task, labels: usize) {
    let Gathered { examples, left_out } = gathered;
    examples.sort_by_key(|it| Reverse((it.sample.is_correction, it.answered_at)));
    let mut counts = BTreeMap::<_, usize>::new();
    examples.retain(|it| {
        let label = it
            .sample
            .example
            .truth
            .first()
            .filter(|_| task != Task::Find)
            .map(|it| it.label.clone());
        let most = most_examples(task, label.as_deref().unwrap_or_default(), labels);
        let count = counts.entry(label).or_default();
        *count += 1;
        if *count > most {
            *left_out.entry("older than the most that a training takes").or_default() += 1;
        }
        *count <= most
    });
}
