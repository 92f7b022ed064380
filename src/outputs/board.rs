//! How each rule stands now, and its occurrences as they are stored. The live outputs read this.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use serde::Serialize;
use tokio::sync::{broadcast, watch};
use utoipa::ToSchema;

use crate::{
    domain::{Name, Occurrence, OccurrenceId, Result, Rule, RuleType, Totals, Verdict},
    store::View,
};

/// More than a stretch of a clip gives at once.
const WAITING_NEWS: usize = 4096;

pub struct Board {
    facts: watch::Sender<Facts>,
    news: broadcast::Sender<Arc<News>>,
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
}

#[derive(Default)]
struct Score {
    totals: Totals,
    open: BTreeSet<OccurrenceId>,
    verdict: Option<Verdict>,
}

#[derive(Clone, PartialEq, Serialize, ToSchema)]
pub struct RuleState {
    #[serde(rename = "type")]
    pub kind: RuleType,
    pub active: bool,
    /// Whether a zone's occurrence is under way.
    pub open: bool,
    /// An inspection's last since the daemon started, or `error` while it has a problem.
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
}

pub enum News {
    /// `is_triggered` if a PLC asked for it, which is answered directly.
    Began {
        occurrence: Occurrence,
        totals: Totals,
        is_triggered: bool,
    },
    Ended(Occurrence),
}

impl News {
    pub const BEGAN: &str = "occurrence";
    pub const ENDED: &str = "occurrence_ended";

    /// What every output calls it, and what it is about.
    pub fn parts(&self) -> (&'static str, &Occurrence) {
        match self {
            Self::Began { occurrence, .. } => (Self::BEGAN, occurrence),
            Self::Ended(occurrence) => (Self::ENDED, occurrence),
        }
    }
}

impl Board {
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
        Ok(Self { facts: watch::Sender::new(facts), news: broadcast::Sender::new(WAITING_NEWS) })
    }

    pub fn set_rules(&self, rules: BTreeMap<Name, Listed>) {
        self.facts.send_modify(|facts| facts.rules = rules);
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
            let score = facts.scores.entry(occurrence.rule_id.clone()).or_default();
            if let News::Began { totals, .. } = news {
                (score.totals, score.verdict) = (totals, occurrence.verdict);
            }
            match occurrence.ended_at {
                None => score.open.insert(occurrence.occurrence_id),
                Some(_) => score.open.remove(&occurrence.occurrence_id),
            };
            // Inside the lock, so that whoever sees the new state finds its news too.
            let _ = self.news.send(Arc::new(news));
        });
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

impl Facts {
    fn standing(&self, Listed { rule, problem }: &Listed) -> Standing {
        let no_score = Score::default();
        let score = self.scores.get(&rule.rule_id).unwrap_or(&no_score);
        let camera_trouble = self.failing.get(&rule.input_subject).filter(|_| rule.active);
        let problem = problem.as_ref().or(camera_trouble).cloned();
        let kind = rule.condition.kind();
        let verdict = if problem.is_some() { Some(Verdict::Error) } else { score.verdict };
        let state = RuleState {
            kind,
            active: rule.active,
            open: !score.open.is_empty(),
            verdict: verdict.filter(|_| kind == RuleType::Inspection && rule.active),
            totals: score.totals,
            problem,
        };
        Standing { rule: rule.clone(), state, is_camera_failing: camera_trouble.is_some() }
    }
}
