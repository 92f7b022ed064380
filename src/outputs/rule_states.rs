//! How each rule stands now, and its occurrences as they are stored. The live outputs read this.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use serde::Serialize;
use tokio::{
    sync::{broadcast, watch},
    time,
};
use tokio_util::sync::CancellationToken;
use utoipa::ToSchema;

use super::{
    news::{Conclusion, News, Offer, Trouble},
    score::Score,
    verdicts::Verdicts,
};
use crate::{
    domain::{
        Id, Name, Occurrence, Result, Rule, RuleTotals, RuleType, Sequence, Topic, Totals, Verdict,
    },
    store::View,
};

/// More than a stretch of a clip gives at once.
const WAITING_NEWS: usize = 4096;
const TICK: Duration = Duration::from_millis(100);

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
    /// Why it may be wrong, likewise.
    pub warning: Option<String>,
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
    /// That of an inspection's newest part, or `error` while it has a problem. Null after a start or
    /// a change of the rule, and once a pass no longer stands.
    pub verdict: Option<Verdict>,
    /// For all time.
    pub totals: Totals,
    /// Why it cannot see what it watches.
    pub problem: Option<String>,
    /// Why it may be wrong although it works, and what to change.
    pub warning: Option<String>,
}

pub struct Standing {
    pub rule: Arc<Rule>,
    pub state: RuleState,
    pub is_camera_failing: bool,
    /// Its verdict is that of what its cameras show now.
    pub is_continuous: bool,
    pub last_occurrence: Option<Occurrence>,
    pub recent_reject: Option<Occurrence>,
}

impl RuleStates {
    pub fn load(view: &View) -> Result<Self> {
        let mut facts = Facts::default();
        for stored in view.rule_totals()? {
            facts.scores.entry(stored.rule_id).or_default().totals = stored.totals;
        }
        for memory in view.rule_memories() {
            if let Some(open) = memory?.open {
                let score = facts.scores.entry(open.rule_id.clone()).or_default();
                score.open.insert(open.occurrence_id);
                score.last_occurrence = Some(open);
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
            let before = std::mem::replace(&mut facts.rules, rules);
            for (id, new) in &facts.rules {
                let score = facts.scores.entry(id.clone()).or_default();
                score.forget_troubles();
                if new.problem.is_some() || !before.get(id).is_some_and(|old| old.judges_like(new))
                {
                    score.verdicts.start_anew(&new.watched);
                    self.offer(id, Some(Offer::Withdrawal));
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

    /// For what is on disk already, and is not about a part. It waits for no listener.
    pub fn publish(&self, news: News, totals: Option<Totals>) {
        self.facts.send_modify(|facts| {
            let (_, occurrence) = news.parts();
            let score = facts.score(&occurrence.rule_id);
            score.totals = totals.unwrap_or(score.totals);
            match occurrence.ended_at {
                None => score.open.insert(occurrence.occurrence_id),
                Some(_) => score.open.remove(&occurrence.occurrence_id),
            };
            if occurrence.verdict.is_some() {
                let offer = score.verdicts.note_frame(occurrence, Instant::now());
                self.offer(&occurrence.rule_id, offer);
            } else if matches!(news, News::Began(_)) {
                score.last_occurrence = Some(occurrence.clone());
            }
            // Inside the lock, so that whoever sees the new state finds its news too.
            let _ = self.news.send(Arc::new(news));
        });
    }

    /// Like [`Self::publish`], for a part.
    pub fn conclude(&self, conclusion: Conclusion) {
        self.facts.send_modify(|facts| {
            let rule_id = &conclusion.pictures[0].rule_id;
            let score = facts.score(rule_id);
            score.totals = conclusion.totals.unwrap_or(score.totals);
            let offer = score.verdicts.conclude(&conclusion, Instant::now());
            self.offer(rule_id, offer.filter(|_| !conclusion.is_triggered));
            for picture in conclusion.pictures {
                let _ = self.news.send(Arc::new(News::Began(picture)));
            }
        });
    }

    /// The rule's pass ends soon, unless the part that has arrived gets its own verdict by then.
    pub fn expect_part(&self, rule_id: &Name, arrival: Id) {
        self.change_verdicts(rule_id, |verdicts| {
            verdicts.expect_part(arrival, Instant::now());
            None
        });
    }

    pub fn expect_no_part(&self, rule_id: &Name, arrival: Id) {
        self.change_verdicts(rule_id, |verdicts| {
            verdicts.expect_no_part(arrival);
            None
        });
    }

    pub fn end_pass_before(&self, rule_id: &Name, arrival: Id) {
        self.change_verdicts(rule_id, |verdicts| verdicts.end_pass_before(arrival));
    }

    /// An inspection has let a picture go by, outside its schedule.
    pub fn pass_over(&self, rule_id: &Name) {
        self.change_verdicts(rule_id, |verdicts| Some(verdicts.withdraw()));
    }

    /// Nothing that can be seen has changed unless there is an offer.
    fn change_verdicts(&self, rule_id: &Name, change: impl FnOnce(&mut Verdicts) -> Option<Offer>) {
        self.facts.send_if_modified(|facts| {
            let offer = change(&mut facts.score(rule_id).verdicts);
            self.offer(rule_id, offer);
            offer.is_some()
        });
    }

    /// A continuous inspection has passed a frame, which bears its pass out `until` then.
    pub fn renew(&self, rule_id: &Name, camera: &Name, until: Instant) {
        let now = Instant::now();
        self.facts
            .send_if_modified(|facts| facts.score(rule_id).verdicts.renew(camera, until, now));
    }

    /// A picture for a zone or a line has been refused.
    pub fn note_refusal(&self, rule_id: &Name, problem: String, will_last: bool) {
        self.facts.send_modify(|facts| facts.score(rule_id).note_refusal(problem, will_last));
    }

    pub fn set_trouble(&self, rule_id: &Name, source: Sequence, trouble: Option<Trouble>) {
        self.facts.send_if_modified(|facts| facts.score(rule_id).set_trouble(source, trouble));
    }

    /// Ends what has grown too old. It needs no disk, so it goes on while that hangs.
    pub async fn keep_time(self: Arc<Self>, stop: CancellationToken) -> Result<()> {
        while stop.run_until_cancelled(time::sleep(TICK)).await.is_some() {
            self.facts.send_if_modified(|facts| {
                let (now, mut is_modified) = (Instant::now(), false);
                for (id, score) in &mut facts.scores {
                    let (has_changed, offer) = score.verdicts.let_time_pass(now);
                    self.offer(id, offer);
                    is_modified |= has_changed | score.forget_old_troubles(now);
                }
                is_modified
            });
        }
        Ok(())
    }

    /// What one camera of a continuous inspection stands at.
    pub fn verdict_of(&self, rule_id: &Name, camera: &Name) -> Option<Verdict> {
        self.facts.borrow().scores.get(rule_id)?.verdicts.verdict_of(camera)
    }

    fn offer(&self, rule_id: &Name, offer: Option<Offer>) {
        if let Some(offer) = offer {
            let _ = self.offers.send((rule_id.clone(), offer));
        }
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

    /// Warnings too. A camera that fails reports that itself.
    pub fn problems(&self) -> Vec<(Topic, String)> {
        let facts = self.facts.borrow();
        let mut problems = Vec::new();
        for (id, listed) in &facts.rules {
            let (problem, warning) = facts.own_troubles(listed);
            let cannot_work = |cause| format!("the rule `{id}` cannot work: {cause}");
            problems.extend(problem.map(|cause| (Topic::Rule(id.clone()), cannot_work(cause))));
            let may_be_wrong = |cause| format!("the rule `{id}` may be wrong: {cause}");
            problems.extend(warning.map(|it| (Topic::RuleWarning(id.clone()), may_be_wrong(it))));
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

    /// Its problem and its warning, as far as they are not its cameras'.
    fn own_troubles(
        &self,
        Listed { rule, problem, warning, .. }: &Listed,
    ) -> (Option<String>, Option<String>) {
        let (mut problem, mut warning) = (problem.clone(), warning.clone());
        match self.scores.get(&rule.rule_id).and_then(Score::trouble).filter(|_| rule.active) {
            Some(Trouble::Problem(cause)) => _ = problem.get_or_insert_with(|| cause.clone()),
            Some(Trouble::Warning(cause)) => _ = warning.get_or_insert_with(|| cause.clone()),
            None => {}
        }
        (problem, warning)
    }

    fn standing(&self, listed: &Listed) -> Standing {
        let Listed { rule, watched, .. } = listed;
        let no_score = Score::default();
        let score = self.scores.get(&rule.rule_id).unwrap_or(&no_score);
        let stale = score.verdicts.stale_camera().map(|id| {
            format!(
                "no frame of the camera `{id}` has been judged for three frame times; if the camera \
                 works, lower its frames_per_second"
            )
        });
        let failing = self.failing.get(&rule.input_subject).cloned();
        let camera_trouble = failing.or(stale).filter(|_| rule.active);
        let is_camera_failing = camera_trouble.is_some();
        let (problem, warning) = self.own_troubles(listed);
        let problem = problem.or(camera_trouble);
        let kind = rule.condition.kind();
        let verdict =
            if problem.is_some() { Some(Verdict::Error) } else { score.verdicts.verdict() };
        let last_occurrence = match kind {
            RuleType::Inspection => score.verdicts.last(),
            _ => score.last_occurrence.as_ref(),
        };
        Standing {
            rule: rule.clone(),
            state: RuleState {
                kind,
                active: rule.active,
                open: !score.open.is_empty(),
                verdict: verdict.filter(|_| kind == RuleType::Inspection && rule.active),
                totals: score.totals,
                problem,
                warning,
            },
            is_camera_failing,
            is_continuous: !watched.is_empty(),
            last_occurrence: last_occurrence.cloned(),
            recent_reject: score.verdicts.recent_reject().cloned(),
        }
    }
}
