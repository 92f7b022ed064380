//! Which applications look for which subjects in the pictures of one input.

use std::{
    collections::{BTreeMap, BTreeSet},
    slice,
};

use crate::domain::{Application, ApplicationType, Name, Requirement, text};

/// An application, whether it can run or not.
pub struct Provider {
    pub application: Application,
    /// Such as "is paused".
    pub trouble: Option<String>,
    /// Its output subjects that none of its model's labels asserts.
    pub idle_outputs: BTreeSet<Name>,
}

impl Provider {
    pub fn unable(application: Application, trouble: &str) -> Self {
        Self { application, trouble: Some(trouble.into()), idle_outputs: BTreeSet::new() }
    }
}

pub struct Coverage {
    input: Name,
    lookouts: BTreeMap<Name, Lookout>,
}

/// All that looks for one subject.
#[derive(Default)]
struct Lookout {
    /// The applications that assert it, and can.
    working: BTreeSet<Name>,
    /// Those at the heads of their chains, which are given the whole picture.
    heads: BTreeSet<Name>,
    /// All the applications of those chains.
    links: BTreeSet<Name>,
    /// Why one that should assert it cannot.
    trouble: Option<String>,
    has_text: bool,
    /// Those that give an offset or a count of it.
    measuring: BTreeSet<Name>,
}

impl Coverage {
    pub fn of(input: &Name, providers: &[Provider]) -> Self {
        let mut coverage = Self { input: input.clone(), lookouts: BTreeMap::new() };
        coverage.follow(input, providers, &[], None);
        coverage
    }

    /// Goes down every chain from `subject`. The applications `above` lead to it. Chains have no cycles.
    fn follow(
        &mut self,
        subject: &Name,
        providers: &[Provider],
        above: &[Name],
        trouble_above: Option<&str>,
    ) {
        for Provider { application, trouble, idle_outputs } in providers {
            if !application.input_subjects.contains(subject) {
                continue;
            }
            let id = &application.application_id;
            let chain = [above, slice::from_ref(id)].concat();
            for output in &application.output_subjects {
                let trouble = match (trouble_above, trouble) {
                    (Some(above), _) => Some(above.to_owned()),
                    (None, Some(own)) => Some(format!("the application `{id}` {own}")),
                    (None, None) if idle_outputs.contains(output) => {
                        Some(format!("the model of the application `{id}` has no label `{output}`"))
                    }
                    (None, None) => None,
                };
                let lookout = self.lookouts.entry(output.clone()).or_default();
                lookout.has_text |= application.kind == ApplicationType::Ocr;
                if application.kind.measures() {
                    lookout.measuring.insert(id.clone());
                }
                match &trouble {
                    Some(cause) => _ = lookout.trouble.get_or_insert_with(|| cause.clone()),
                    None => {
                        lookout.working.insert(id.clone());
                        lookout.heads.insert(chain[0].clone());
                        lookout.links.extend(chain.iter().cloned());
                    }
                }
                self.follow(output, providers, &chain, trouble.as_deref());
            }
        }
    }

    pub fn subjects(&self) -> impl Iterator<Item = &Name> {
        self.lookouts.keys()
    }

    /// Why not every application that should look for `subject` can.
    pub fn trouble_with(&self, subject: &Name) -> Option<String> {
        if let Some(lookout) = self.lookouts.get(subject) {
            return lookout.trouble.clone();
        }
        let hint = match text::closest(subject, self.subjects().map(|known| &**known)) {
            Some(likely) => format!("; the nearest is `{likely}`"),
            None => String::new(),
        };
        Some(format!("no application looks for `{subject}` in `{}`{hint}", self.input))
    }

    /// Why the text or the value that `requirement` is about is not there to be checked. With
    /// `max_count` or `min_count` at 0, it would always pass.
    pub fn why_uncheckable(&self, requirement: &Requirement) -> Option<String> {
        let subject = &requirement.subject_uid;
        let Lookout { has_text, measuring, .. } = self.lookouts.get(subject)?;
        if requirement.text.is_some() && !has_text {
            return Some(format!("`{subject}` has no text, since no ocr application reads it"));
        }
        if !requirement.bounds_a_value() {
            return None;
        }
        match (&requirement.application_id, measuring.len()) {
            (Some(id), _) if !measuring.contains(id) => {
                Some(format!("no application `{id}` gives an offset or a count of `{subject}`"))
            }
            (None, 0) => Some(format!("no application gives an offset or a count of `{subject}`")),
            (None, 2..) => Some(format!(
                "several applications measure `{subject}`; name one as the requirement's application_id"
            )),
            _ => None,
        }
    }

    /// Why no application can look for `subject`.
    pub fn why_blind_to(&self, subject: &Name) -> Option<String> {
        match self.lookouts.get(subject) {
            Some(lookout) if !lookout.working.is_empty() => None,
            _ => self.trouble_with(subject),
        }
    }

    /// Why the absence of a required subject proves nothing, in a picture on which only these
    /// applications `ran`.
    pub fn why_unseen(&self, requirement: &Requirement, ran: &BTreeSet<Name>) -> Option<String> {
        if let Some(trouble) = self.trouble_with(&requirement.subject_uid) {
            return Some(trouble);
        }
        let Lookout { working, heads, measuring, .. } =
            self.lookouts.get(&requirement.subject_uid)?;
        let needed = if requirement.bounds_a_value() { measuring } else { working };
        let id = match &requirement.application_id {
            Some(id) => needed.get(id).filter(|id| !ran.contains(*id))?,
            None => needed.first().filter(|_| needed.is_disjoint(ran))?,
        };
        let why =
            if heads.contains(id) { "" } else { ", since the one before it found nothing for it" };
        Some(format!("the application `{id}` did not run{why}"))
    }

    /// Why not all of a picture was searched for `subject`, given its applications' `blind_spots`.
    pub fn why_partly_seen(
        &self,
        subject: &Name,
        blind_spots: &BTreeMap<Name, String>,
    ) -> Option<String> {
        let links = &self.lookouts.get(subject)?.links;
        let (id, cause) = blind_spots.iter().find(|(id, _)| links.contains(*id))?;
        Some(format!("the application `{id}` {cause}"))
    }

    /// The applications that are given the whole picture, and lead to `subject`.
    pub fn heads_for(&self, subject: &Name) -> impl Iterator<Item = &Name> {
        self.lookouts.get(subject).into_iter().flat_map(|lookout| &lookout.heads)
    }
}
