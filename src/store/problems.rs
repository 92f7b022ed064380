//! What is wrong now, for the status. Each part of the daemon keeps its own topics up to date.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

/// A loss cannot be mended, so it shows for long enough that a weekly look sees it.
const LOSS_SHOWN_FOR: Duration = Duration::from_hours(7 * 24);

#[derive(Default)]
pub struct Problems(Mutex<BTreeMap<String, Problem>>);

struct Problem {
    text: String,
    until: Option<Instant>,
}

impl Problems {
    /// Shows `text` until the topic is cleared.
    pub fn raise(&self, topic: &str, text: impl Into<String>) {
        self.insert(topic, Problem { text: text.into(), until: None });
    }

    /// Shows something that has happened and cannot be undone, for a week or until a restart.
    pub fn raise_loss(&self, topic: &str, text: impl Into<String>) {
        self.raise_for(topic, text, LOSS_SHOWN_FOR);
    }

    /// Shows `text` until the topic is cleared or `time` has passed.
    pub fn raise_for(&self, topic: &str, text: impl Into<String>, time: Duration) {
        self.insert(topic, Problem { text: text.into(), until: Some(Instant::now() + time) });
    }

    pub fn clear(&self, topic: &str) {
        self.0.lock().remove(topic);
    }

    pub fn set(&self, topic: &str, text: Option<String>) {
        match text {
            Some(text) => self.raise(topic, text),
            None => self.clear(topic),
        }
    }

    /// The problems whose topics begin with `prefix`.
    pub fn under(&self, prefix: &str) -> Vec<String> {
        let mut problems = self.by_topic();
        problems.retain(|topic, _| topic.starts_with(prefix));
        problems.into_values().collect()
    }

    pub fn by_topic(&self) -> BTreeMap<String, String> {
        let mut problems = self.0.lock();
        problems.retain(|_, problem| problem.until.is_none_or(|until| Instant::now() < until));
        problems.iter().map(|(topic, problem)| (topic.clone(), problem.text.clone())).collect()
    }

    /// A problem is logged when it begins, and not each time that its figures change.
    fn insert(&self, topic: &str, problem: Problem) {
        let text = problem.text.clone();
        if self.0.lock().insert(topic.into(), problem).is_none() {
            tracing::warn!("{text}");
        }
    }
}
