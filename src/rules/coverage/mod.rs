//! Which applications look for which subjects in the pictures of one input, and where.

mod place;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use self::place::{Areas, PARTLY_OUTSIDE};
pub use self::place::{Fractions, Place, WHOLE_PICTURE};
use super::Thing;
use crate::domain::{Anchor, Application, ApplicationType, Name, Requirement, text};

/// An application, whether it can run or not.
pub struct Provider {
    pub application: Application,
    /// The version that it runs, or why it cannot run, such as "is paused".
    pub model: Result<String, String>,
    /// Its output subjects that none of its model's labels asserts.
    pub idle_outputs: BTreeSet<Name>,
    /// Its model says where a thing is, and not only that it is in what it was shown.
    pub finds_places: bool,
    /// It says of each picture or box that it is exactly one thing.
    pub picks_one: bool,
}

/// What one application did with one picture.
#[derive(Clone, Default)]
pub struct Search {
    /// Where its model looked. It is empty if it did not run.
    pub areas: Vec<Fractions>,
    /// Why it could not see all that it should.
    pub blind_spot: Option<String>,
    /// The output subjects of which it has no example.
    pub unlearnt: Vec<Name>,
    pub things: Vec<Thing>,
}

/// By application.
pub type Searches = BTreeMap<Name, Search>;

/// Proof that every application which a requirement needs has looked where it asks.
pub struct Searched<'a>(Option<&'a [Thing]>);

impl<'a> Searched<'a> {
    #[cfg(test)]
    pub fn for_granted() -> Self {
        Self(None)
    }

    /// What the application has found that the requirement names, if it names one.
    pub fn own_things(&self) -> Option<&'a [Thing]> {
        self.0
    }
}

pub struct Coverage {
    input: Name,
    /// With one, what other applications report does not count.
    only: Option<Name>,
    lookouts: BTreeMap<Name, Lookout>,
}

/// All that looks for one subject.
#[derive(Default)]
struct Lookout {
    /// Those that can run.
    chains: Vec<Chain>,
    /// Why one that should assert it cannot.
    trouble: Option<String>,
    has_text: bool,
    /// The applications that give an offset or a count of it.
    measuring: BTreeSet<Name>,
}

/// Applications that feed each other. The first is given the picture, and the last asserts the subject.
#[derive(Clone)]
struct Chain(Vec<Arc<Provider>>);

impl Search {
    pub fn has_run(&self) -> bool {
        !self.areas.is_empty()
    }

    /// For an application that is given several boxes.
    pub fn add(&mut self, later: Self) {
        self.areas.extend(later.areas);
        Thing::merge(&mut self.things, later.things);
        self.blind_spot = self.blind_spot.take().or(later.blind_spot);
        if !later.unlearnt.is_empty() {
            self.unlearnt = later.unlearnt;
        }
    }
}

impl Provider {
    pub fn unable(application: Application, trouble: String) -> Self {
        Self {
            application,
            model: Err(trouble),
            idle_outputs: BTreeSet::new(),
            finds_places: false,
            picks_one: false,
        }
    }

    fn id(&self) -> &Name {
        &self.application.application_id
    }

    /// Where it looks in a whole picture. `None` until its zones have a size.
    fn planned_areas(&self) -> Option<Vec<Fractions>> {
        let Application { zones, zones_drawn_on, .. } = &self.application;
        if zones.is_empty() {
            return Some(vec![WHOLE_PICTURE]);
        }
        let size = (*zones_drawn_on)?;
        Some(zones.iter().map(|zone| zone.fractions_of(size)).collect())
    }
}

impl Chain {
    fn head(&self) -> &Provider {
        &self.0[0]
    }

    fn last(&self) -> &Provider {
        &self.0[self.0.len() - 1]
    }

    fn ids(&self) -> impl Iterator<Item = &Name> {
        self.0.iter().map(|link| link.id())
    }

    /// Whether the application after a classifier did not run because that chose another branch.
    fn was_not_chosen(&self, searches: &Searches) -> bool {
        let has_run = |link: &Provider| searches.get(link.id()).is_some_and(Search::has_run);
        self.0.windows(2).any(|pair| pair[0].picks_one && has_run(&pair[0]) && !has_run(&pair[1]))
    }

    /// Why its last application cannot tell what is at `place`, having looked at `areas`.
    fn why_not_at(&self, place: Place, least: u32, areas: &[Fractions]) -> Option<String> {
        let last = self.last();
        let areas = match (last.finds_places, self.0.len()) {
            (false, 1) if place.is_far_larger_than(areas) => {
                return Some(format!("the application `{}` {PARTLY_OUTSIDE}", last.id()));
            }
            (false, _) => Areas::JudgedWhole(areas),
            (true, 1) => Areas::Searched(areas),
            (true, _) => Areas::FoundBefore(areas),
        };
        Some(format!("the application `{}` {}", last.id(), areas.why_not_at(place, least)?))
    }

    /// Like [`Self::why_not_at`], for every picture. Only pictures tell where boxes will be.
    fn why_never_at(&self, place: Place, least: u32) -> Option<String> {
        let is_foreseeable = self.0.len() == 1
            || self.0.iter().all(|link| !link.finds_places)
                && self.0[1..].iter().all(|link| link.application.zones.is_empty());
        self.why_not_at(place, least, &self.head().planned_areas().filter(|_| is_foreseeable)?)
    }
}

impl Lookout {
    fn add(&mut self, chain: &Chain, trouble: Option<String>) {
        let Application { application_id, kind, .. } = &chain.last().application;
        self.has_text |= *kind == ApplicationType::Ocr;
        if kind.measures() {
            self.measuring.insert(application_id.clone());
        }
        match trouble {
            Some(cause) => _ = self.trouble.get_or_insert(cause),
            None if self.chains.iter().any(|known| known.ids().eq(chain.ids())) => {}
            None => self.chains.push(chain.clone()),
        }
    }
}

impl Coverage {
    pub fn of(input: &Name, providers: &[Arc<Provider>], only: Option<Name>) -> Self {
        let mut coverage = Self { input: input.clone(), only, lookouts: BTreeMap::new() };
        coverage.follow(input, providers, &[], None);
        coverage
    }

    /// Goes down every chain from `subject`. The applications `above` lead to it. Chains have no cycles.
    fn follow(
        &mut self,
        subject: &Name,
        providers: &[Arc<Provider>],
        above: &[Arc<Provider>],
        trouble_above: Option<&str>,
    ) {
        for provider in providers {
            let Provider { application, model, idle_outputs, .. } = &**provider;
            if !application.input_subjects.contains(subject) {
                continue;
            }
            let id = &application.application_id;
            let chain = Chain([above, std::slice::from_ref(provider)].concat());
            for output in &application.output_subjects {
                let trouble = match (trouble_above, model) {
                    (Some(above), _) => Some(above.to_owned()),
                    (None, Err(own)) => Some(format!("the application `{id}` {own}")),
                    (None, Ok(_)) if idle_outputs.contains(output) => {
                        Some(format!("the model of the application `{id}` has no label `{output}`"))
                    }
                    (None, Ok(_)) => None,
                };
                if self.only.as_ref().is_none_or(|only| only == id) {
                    self.lookouts.entry(output.clone()).or_default().add(&chain, trouble.clone());
                }
                self.follow(output, providers, &chain.0, trouble.as_deref());
            }
        }
    }

    pub fn subjects(&self) -> impl Iterator<Item = &Name> {
        self.lookouts.keys()
    }

    fn chains_to(&self, subject: &Name) -> &[Chain] {
        self.lookouts.get(subject).map_or(&[], |lookout| &lookout.chains)
    }

    /// The applications that are given the whole picture, and lead to `subject`.
    pub fn heads_for(&self, subject: &Name) -> impl Iterator<Item = &Name> {
        self.chains_to(subject).iter().map(|chain| chain.head().id())
    }

    /// The versions that look for `subject`.
    pub fn models_for(&self, subject: &Name) -> impl Iterator<Item = &String> {
        let links = self.chains_to(subject).iter().flat_map(|chain| &chain.0);
        links.flat_map(|link| &link.model)
    }

    /// Why not every application that should look for `subject` can.
    pub fn trouble_with(&self, subject: &Name) -> Option<String> {
        if let Some(lookout) = self.lookouts.get(subject) {
            return lookout.trouble.clone();
        }
        if let Some(id) = &self.only {
            return Some(format!(
                "the application `{id}` does not look for `{subject}` in `{}`",
                self.input
            ));
        }
        let hint = match text::closest(subject, self.subjects().map(|known| &**known)) {
            Some(likely) => format!("; the nearest is `{likely}`"),
            None => String::new(),
        };
        Some(format!("no application looks for `{subject}` in `{}`{hint}", self.input))
    }

    /// Why no application can look for `subject`.
    pub fn why_blind_to(&self, subject: &Name) -> Option<String> {
        self.trouble_with(subject).filter(|_| self.chains_to(subject).is_empty())
    }

    /// Why the applications that look for `subject` can never report `least` of it at `place`.
    pub fn why_never_at(&self, subject: &Name, place: Place, least: u32) -> Option<String> {
        let chains = self.chains_to(subject);
        // Several applications' things add up.
        let least = if chains.len() == 1 { least } else { 0 };
        let causes: Option<Vec<String>> =
            chains.iter().map(|chain| chain.why_never_at(place, least)).collect();
        causes?.into_iter().next()
    }

    /// Why the applications that look for its subject can never give what `requirement` is about.
    pub fn why_uncheckable(&self, requirement: &Requirement) -> Option<String> {
        let subject = &requirement.subject_uid;
        let Lookout { has_text, measuring, .. } = self.lookouts.get(subject)?;
        if requirement.text.is_some() && !has_text {
            return Some(format!("`{subject}` has no text, since no ocr application reads it"));
        }
        if !requirement.bounds_a_value() {
            return self.why_never_at(subject, place_of(requirement), requirement.min_count);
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

    /// Why not all of a picture was searched for `subject`.
    pub fn why_partly_seen(&self, subject: &Name, searches: &Searches) -> Option<String> {
        self.chains_to(subject).iter().flat_map(Chain::ids).find_map(|id| {
            Some(format!("the application `{id}` {}", searches.get(id)?.blind_spot.as_ref()?))
        })
    }

    /// The error says why the absence of the required subject proves nothing.
    pub fn searched<'a>(
        &self,
        requirement: &Requirement,
        searches: &'a Searches,
    ) -> Result<Searched<'a>, String> {
        let subject = &requirement.subject_uid;
        let obstacle = self.why_partly_seen(subject, searches).or(self.trouble_with(subject));
        if let Some(cause) = obstacle.or_else(|| self.why_uncheckable(requirement)) {
            return Err(cause);
        }
        let (mut has_looked_there, mut why_not) = (false, None);
        for chain in self.chains_to(subject).iter().filter(|chain| is_needed(chain, requirement)) {
            let id = chain.last().id();
            let Some(search) = searches.get(id).filter(|search| search.has_run()) else {
                let after = ", since the one before it found nothing for it";
                let why = if chain.0.len() > 1 { after } else { "" };
                let cause = format!("the application `{id}` did not run{why}");
                if !chain.was_not_chosen(searches) {
                    return Err(cause);
                }
                why_not.get_or_insert(cause);
                continue;
            };
            if search.unlearnt.contains(subject) {
                return Err(format!("the application `{id}` has no example of it"));
            }
            match chain.why_not_at(place_of(requirement), 0, &search.areas) {
                Some(cause) => why_not = Some(cause),
                None => has_looked_there = true,
            }
        }
        if has_looked_there {
            let own = self.only.as_ref().and_then(|id| searches.get(id));
            return Ok(Searched(own.map(|search| &search.things[..])));
        }
        Err(why_not.unwrap_or_else(|| "no application looked for it".into()))
    }
}

fn place_of(requirement: &Requirement) -> Place<'_> {
    match &requirement.polygon {
        Some(polygon) => Place::AllOf(polygon, Anchor::Centre),
        None => Place::Anywhere,
    }
}

fn is_needed(chain: &Chain, requirement: &Requirement) -> bool {
    let Application { application_id, kind, .. } = &chain.last().application;
    let is_meant = requirement.application_id.as_ref().is_none_or(|id| id == application_id);
    !requirement.bounds_a_value() || kind.measures() && is_meant
}
