//! How each rule stands now, and its occurrences as they are stored. The live outputs read this.

use std::{collections::BTreeMap, sync::Arc};

use serde::Serialize;
use tokio::sync::{broadcast, watch};
use utoipa::ToSchema;

use super::{
    news::{News, Offer},
    score::Score,
};
use crate::{
    domain::{Name, Occurrence, Result, Rule, RuleTotals, RuleType, Totals, Verdict},
    store::View,
};

/// More than a stretch of a clip gives at once.
const WAITING_NEWS: usize = 4096;

pub struct RuleStates {
    facts: watch::Sender<Facts>,
    news: broadcast::Sender<Arc<News>>,
    /// With the id of the rule.
    offers: broadcast::Sender<(Name, Offer)>,
}

#[derive(Default)]
pub struct Facts {
    rules: BTreeMap<Name, Listed>,
    /// By rule, as is `rules`.
    scores: BTreeMap<Name, Score>,
    /// What is wrong with a camera, by its subject.
    failing: BTreeMap<Name, String>,
}

#[derive(Clone)]
pub struct Listed {
    pub rule: Arc<Rule>,
    /// What keeps it from working, as the gateway is set up.
    pub problem: Option<String>,
    /// The cameras whose every frame it judges.
    pub watched: Vec<Name>,
}

#[derive(Clone, PartialEq, Serialize, ToSchema)]
pub struct RuleState {
    #[serde(rename = "type")]
    pub kind: RuleType,
    pub active: bool,
    /// Whether a zone's occurrence is under way.
    pub open: bool,
    /// An inspection's last since it was started or changed, or `error` while it has a problem.
    pub verdict: Option<Verdict>,
    /// For all time.
    pub totals: Totals,
    /// Why it cannot see what it watches.
    pub problem: Option<String>,
}

pub struct Standing {
    pub rule: Arc<Rule>,
    pub state: RuleState,
    pub is_camera_failing: bool,
    /// Its verdict is that of what its cameras show now.
    pub is_continuous: bool,
    pub last_occurrence: Option<Occurrence>,
}

impl RuleStates {
    pub fn load(view: &View) -> Result<Self> {
        let mut facts = Facts::default();
        for stored in view.rule_totals()? {
            facts.scores.entry(stored.rule_id).or_default().totals = stored.totals;
        }
        for memory in view.rule_memories() {
            if let Some(open) = memory?.open {
                facts.scores.entry(open.rule_id).or_default().open.insert(open.occurrence_id);
            }
        }
        Ok(Self {
            facts: watch::Sender::new(facts),
            news: broadcast::Sender::new(WAITING_NEWS),
            offers: broadcast::Sender::new(WAITING_NEWS),
        })
    }

    pub fn set_rules(&self, rules: BTreeMap<Name, Listed>) {
        self.facts.send_modify(|facts| {
            for (id, old) in std::mem::replace(&mut facts.rules, rules) {
                if !facts.rules.get(&id).is_some_and(|new| new.judges_like(&old)) {
                    facts.score(&id).forget_verdicts();
                    self.offer(&id, Offer::Withdrawal);
                }
            }
        });
    }

    /// Takes up the counts that the tenant has brought back after a restore.
    pub fn raise_totals(&self, stored: Vec<RuleTotals>) {
        self.facts.send_if_modified(|facts| {
            let mut has_risen = false;
            for RuleTotals { rule_id, totals } in stored {
                let score = facts.score(&rule_id);
                if totals.total > score.totals.total {
                    (score.totals, has_risen) = (totals, true);
                }
            }
            has_risen
        });
    }

    pub fn set_failing_cameras(&self, failing: BTreeMap<Name, String>) {
        if self.facts.borrow().failing != failing {
            self.facts.send_modify(|facts| facts.failing = failing);
        }
    }

    /// For what is on disk already. It waits for no listener.
    pub fn publish(&self, news: News) {
        self.facts.send_modify(|facts| {
            let (_, occurrence) = news.parts();
            let Occurrence { rule_id, network_camera_id: camera, .. } = occurrence;
            let score = facts.score(rule_id);
            match occurrence.ended_at {
                None => score.open.insert(occurrence.occurrence_id),
                Some(_) => score.open.remove(&occurrence.occurrence_id),
            };
            if let News::Began { totals, is_triggered, .. } = news {
                score.totals = totals;
                score.last_occurrence = Some(occurrence.clone());
                let standing = occurrence
                    .verdict
                    .and_then(|verdict| facts.note(rule_id, verdict, camera.as_deref()));
                if let Some(verdict) = standing.filter(|_| !is_triggered) {
                    self.offer(rule_id, Offer::Verdict(verdict, occurrence.capture_id));
                }
            }
            // Inside the lock, so that whoever sees the new state finds its news too.
            let _ = self.news.send(Arc::new(news));
        });
    }

    /// What a trigger has come to, over all its cameras.
    pub fn conclude_trigger(&self, rule_id: &Name, verdict: Verdict) {
        self.facts.send_modify(|facts| _ = facts.note(rule_id, verdict, None));
    }

    /// A picture for `input` could not be taken in.
    pub fn miss_picture(&self, input: &Name) {
        self.facts.send_modify(|facts| {
            let of_input = facts.rules.values().filter(|it| it.rule.input_subject == *input);
            for id in of_input.map(|it| it.rule.rule_id.clone()).collect::<Vec<_>>() {
                facts.score(&id).last_occurrence.take_if(|last| last.verdict.is_some());
                facts.note(&id, Verdict::Error, None);
                self.offer(&id, Offer::Withdrawal);
            }
        });
    }

    /// An inspection has let a picture go by, outside its schedule.
    pub fn pass_over(&self, rule_id: &Name) {
        self.facts.send_modify(|facts| {
            facts.score(rule_id).forget_verdicts();
            self.offer(rule_id, Offer::Withdrawal);
        });
    }

    /// What one camera of a continuous inspection stands at.
    pub fn verdict_of(&self, rule_id: &Name, camera: &Name) -> Option<Verdict> {
        self.facts.borrow().scores.get(rule_id)?.verdict_of(camera)
    }

    fn offer(&self, rule_id: &Name, offer: Offer) {
        let _ = self.offers.send((rule_id.clone(), offer));
    }

    pub fn offers(&self) -> broadcast::Receiver<(Name, Offer)> {
        self.offers.subscribe()
    }

    pub fn news(&self) -> broadcast::Receiver<Arc<News>> {
        self.news.subscribe()
    }

    /// Changes whenever a rule's standing may have.
    pub fn changes(&self) -> watch::Receiver<Facts> {
        self.facts.subscribe()
    }

    pub fn standings(&self) -> Vec<Standing> {
        let facts = self.facts.borrow();
        facts.rules.values().map(|listed| facts.standing(listed)).collect()
    }

    pub fn states(&self) -> BTreeMap<Name, RuleState> {
        let by_id = |standing: Standing| (standing.rule.rule_id.clone(), standing.state);
        self.standings().into_iter().map(by_id).collect()
    }

    /// Only those that come from how the gateway is set up. A camera reports its own.
    pub fn problems(&self) -> BTreeMap<Name, String> {
        let mut problems = BTreeMap::new();
        for (id, listed) in &self.facts.borrow().rules {
            if let Some(cause) = &listed.problem {
                problems.insert(id.clone(), format!("the rule `{id}` cannot work: {cause}"));
            }
        }
        problems
    }
}

impl Listed {
    fn judges_like(&self, other: &Self) -> bool {
        let (one, two) = (&self.rule, &other.rule);
        (one.active, &one.input_subject, &one.schedule, &one.condition, &self.watched)
            == (two.active, &two.input_subject, &two.schedule, &two.condition, &other.watched)
    }
}

impl Facts {
    fn score(&mut self, rule_id: &Name) -> &mut Score {
        self.scores.entry(rule_id.clone()).or_default()
    }

    /// Returns the verdict that the rule then stands at.
    fn note(&mut self, rule_id: &Name, verdict: Verdict, camera: Option<&str>) -> Option<Verdict> {
        let watched = self.rules.get(rule_id).map_or(&[][..], |listed| &listed.watched);
        let score = self.scores.entry(rule_id.clone()).or_default();
        score.note(verdict, camera, watched);
        score.verdict(watched)
    }

    fn standing(&self, Listed { rule, problem, watched }: &Listed) -> Standing {
        let no_score = Score::default();
        let score = self.scores.get(&rule.rule_id).unwrap_or(&no_score);
        let camera_trouble = self.failing.get(&rule.input_subject).filter(|_| rule.active);
        let problem = problem.as_ref().or(camera_trouble).cloned();
        let kind = rule.condition.kind();
        let verdict = if problem.is_some() { Some(Verdict::Error) } else { score.verdict(watched) };
        let state = RuleState {
            kind,
            active: rule.active,
            open: !score.open.is_empty(),
            verdict: verdict.filter(|_| kind == RuleType::Inspection && rule.active),
            totals: score.totals,
            problem,
        };
        Standing {
            rule: rule.clone(),
            state,
            is_camera_failing: camera_trouble.is_some(),
            is_continuous: !watched.is_empty(),
            last_occurrence: score.last_occurrence.clone(),
        }
    }
}
