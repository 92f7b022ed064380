//! People's answers as the examples that a model is trained and scored on.

use std::collections::BTreeMap;

use crate::{
    analysis::types,
    domain::{
        Annotation, Answer, Application, ApplicationType, Error, Example, Feedback, Focus, Media,
        Name, Rect, Result, ReviewRef, Ruling, Task, Timestamp, WHOLE,
    },
    learn::{answers, dataset::LabelledMedia, recipes::Sample},
    store::{Files, View},
};

/// Reads the answers of applications in the terms of one model.
pub struct Gatherer<'a> {
    pub view: &'a View<'a>,
    pub files: &'a Files,
    pub task: Task,
    /// The model's.
    pub labels: &'a [String],
}

#[derive(Default)]
pub struct Gathered {
    pub examples: Vec<AnsweredSample>,
    /// How many answers are no example, by the reason.
    pub left_out: BTreeMap<&'static str, u64>,
}

pub struct AnsweredSample {
    pub sample: Sample,
    pub answered_at: Timestamp,
}

impl Gatherer<'_> {
    /// For each of an application's outputs, the label that its examples have.
    pub fn labels_of(&self, application: &Application) -> Result<Vec<Name>> {
        let by_name = types::of(ApplicationType::BoxDetection);
        let subjects = by_name.subjects_for(self.labels, application, &self.view.subjects()?);
        let label_of = |uid: &Name| {
            let class = subjects.iter().position(|subject| subject.as_ref() == Some(uid));
            match (self.task, class) {
                (Task::GoodOrBad, _) => {
                    Annotation::verdict(class == Some(0) || **uid == *Task::GOOD).label
                }
                (_, Some(class)) => Name::slug(&self.labels[class]),
                (_, None) => uid.clone(),
            }
        };
        Ok(application.output_subjects.iter().map(label_of).collect())
    }

    pub fn add(&self, application: &Application, gathered: &mut Gathered) -> Result<()> {
        let labels = self.labels_of(application)?;
        for about in answers::answered_places(self.view, application)? {
            let Some(answer) = answers::read(self.view, application, &about)? else { continue };
            let media = self.view.get::<Media>(about.media_id)?;
            if !self.is_meant_for(application, &about, &answer, media.as_ref())? {
                continue;
            }
            let classes = &application.output_subjects;
            let has_boxes = self.task == Task::Find;
            let labelled =
                LabelledMedia::of(media.clone(), about.focus, &answer, classes, has_boxes);
            if let (Err(_), Some(media), Task::GoodOrBad) = (&labelled, &media, self.task) {
                refuse_both_verdicts(media, &answer, classes, &labels)?;
            }
            match labelled.and_then(|labelled| self.samples(application, &labelled, &labels)) {
                Ok(samples) => {
                    for sample in samples {
                        gathered.examples.push(self.with_its_answer(sample, &about)?);
                    }
                }
                Err(reason) => *gathered.left_out.entry(reason).or_default() += 1,
            }
        }
        Ok(())
    }

    /// Many products are `good`, so a label that was given for no application may be about another's.
    fn is_meant_for(
        &self,
        application: &Application,
        about: &ReviewRef,
        answer: &Answer,
        media: Option<&Media>,
    ) -> Result<bool> {
        let camera = media.and_then(|media| media.input_subject.as_ref());
        let is_of_its_camera = camera.is_some_and(|it| application.input_subjects.contains(it));
        if is_of_its_camera || self.view.get::<Feedback>(about.clone())?.is_some() {
            return Ok(true);
        }
        let is_rival = |other: &Application| {
            other.application_id != application.application_id
                && answer.labels().any(|said| other.output_subjects.contains(&said.subject_uid))
        };
        let may_be_its_box = about.focus.is_some_and(|focus| focus.rect.is_some());
        Ok((camera.is_none() || may_be_its_box) && !self.view.applications()?.iter().any(is_rival))
    }

    fn samples(
        &self,
        application: &Application,
        labelled: &LabelledMedia,
        labels: &[Name],
    ) -> Result<Vec<Sample>, &'static str> {
        let LabelledMedia { media, focus, .. } = labelled;
        let size = labelled.region().size();
        let annotation =
            |class: usize, corners| Annotation::certain(labels[class].clone(), corners);
        let truth = match self.task {
            Task::Find => labelled
                .boxes()
                .map(|(class, rect)| annotation(class, rect.fractions_of(size)))
                .collect(),
            _ => vec![annotation(labelled.labels[0].0, WHOLE)],
        };
        let example =
            Example { name: name_of(media), media_id: Some(media.media_id), focus: None, truth };
        let mut shown = vec![focus.rect];
        if let (Task::GoodOrBad | Task::WhichKind, None, zones @ [_, ..]) =
            (self.task, focus.rect, &zones_on(application, media)[..])
        {
            // The model will be shown each zone by itself.
            if zones.len() > 1 && !(self.task == Task::GoodOrBad && example.is_good()) {
                return Err("not said of one zone");
            }
            shown = zones.iter().copied().map(Some).collect();
        }
        let sample = |rect: Option<Rect>| Sample {
            example: Example { focus: Focus { rect, ..*focus }.if_any(), ..example.clone() },
            file: self.files.path(media),
            md5: media.md5.clone(),
            size: rect.map_or(media.dimensions(), Rect::size),
            domain_unit: media.metadata.domain_unit.clone(),
            is_correction: false,
        };
        Ok(shown.into_iter().map(sample).collect())
    }

    fn with_its_answer(&self, sample: Sample, about: &ReviewRef) -> Result<AnsweredSample> {
        let media = self.view.require::<Media>(&about.media_id)?;
        let feedback = self.view.get::<Feedback>(about.clone())?;
        let is_correction = feedback.as_ref().is_some_and(|feedback| {
            // A picture that came from no camera has met no model, so nothing in it was missed.
            let was_searched = self.task == Task::Find
                && media.input_subject.is_some()
                && feedback.model_id.is_some();
            let is_wrong = |ruling: &Ruling| {
                *ruling == Ruling::False || was_searched && *ruling != Ruling::Confirmed
            };
            feedback.verdicts.values().any(is_wrong)
        });
        let answered_at = feedback.map_or(media.created_at, |feedback| feedback.created_at);
        Ok(AnsweredSample { sample: Sample { is_correction, ..sample }, answered_at })
    }
}

fn name_of(media: &Media) -> String {
    let taken = || format!("the picture of {:.0}", jiff::Timestamp::from(media.taken_at()));
    media.metadata.filename.clone().unwrap_or_else(taken)
}

/// None for a picture of another shape, which is taken to have been cut out already.
fn zones_on(application: &Application, media: &Media) -> Vec<Rect> {
    let size = media.dimensions();
    let drawn_on = application.zones_drawn_on.unwrap_or(size);
    let zones = application
        .zones
        .iter()
        .filter(|zone| size.has_shape_of(drawn_on) && zone.check(drawn_on).is_ok());
    zones.filter_map(|zone| size.rect().part(zone.fractions_of(drawn_on))).collect()
}

/// To leave it out would hide that a fault is not being learnt.
fn refuse_both_verdicts(
    media: &Media,
    answer: &Answer,
    outputs: &[Name],
    labels: &[Name],
) -> Result<()> {
    let is_said = |label: &str| {
        let mut its_outputs = outputs.iter().zip(labels).filter(|(_, own)| ***own == *label);
        its_outputs.any(|(uid, _)| answer.labels().any(|said| said.subject_uid == *uid))
    };
    if is_said(Task::GOOD) && is_said(Task::BAD) && !answer.is_unsure {
        let (name, id) = (name_of(media), media.media_id);
        return Err(Error::invalid(format!(
            "{name} (media {id}) is answered both as good and as bad; answer False for one"
        )));
    }
    Ok(())
}
