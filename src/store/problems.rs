//! What is wrong now, for the status. Each part of the daemon keeps its own topics up to date.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use crate::domain::Topic;

/// A loss cannot be mended, so it shows for long enough that a weekly look sees it.
const LOSS_SHOWN_FOR: Duration = Duration::from_hours(7 * 24);

#[derive(Default)]
pub struct Problems(Mutex<HashMap<Topic, Problem>>);

struct Problem {
    text: String,
    until: Option<Instant>,
}

impl Problems {
    /// Shows `text` until the topic is cleared.
    pub fn raise(&self, topic: Topic, text: impl Into<String>) {
        self.insert(topic, Problem { text: text.into(), until: None });
    }

    /// Shows something that has happened and cannot be undone, for a week or until a restart.
    pub fn raise_loss(&self, topic: Topic, text: impl Into<String>) {
        self.raise_for(topic, text, LOSS_SHOWN_FOR);
    }

    /// Shows `text` until the topic is cleared or `time` has passed.
    pub fn raise_for(&self, topic: Topic, text: impl Into<String>, time: Duration) {
        self.insert(topic, Problem { text: text.into(), until: Some(Instant::now() + time) });
    }

    pub fn clear(&self, topic: Topic) {
        self.0.lock().remove(&topic);
    }

    pub fn set(&self, topic: Topic, text: Option<String>) {
        match text {
            Some(text) => self.raise(topic, text),
            None => self.clear(topic),
        }
    }

    /// In the order of their topics' names.
    pub fn all(&self) -> Vec<(Topic, String)> {
        let mut problems = self.0.lock();
        problems.retain(|_, problem| problem.until.is_none_or(|until| Instant::now() < until));
        let mut all = Vec::from_iter(
            problems.iter().map(|(topic, problem)| (topic.clone(), problem.text.clone())),
        );
        all.sort_by_cached_key(|(topic, _)| topic.to_string());
        all
    }

    /// A problem is logged when it begins, and not each time that its figures change.
    fn insert(&self, topic: Topic, problem: Problem) {
        let text = problem.text.clone();
        if self.0.lock().insert(topic, problem).is_none() {
            tracing::warn!("{text}");
        }
    }
}
