//! What is wrong now, for the status. Each part of the daemon keeps its own topics up to date.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use crate::domain::Topic;

/// A restart or a short break of the line is no problem.
const PATIENCE: Duration = Duration::from_mins(1);

#[derive(Default)]
pub struct Problems(Mutex<HashMap<Topic, Problem>>);

#[derive(Default)]
struct Problem {
    text: String,
    /// Where its cause calls for other advice than its topic's.
    advice: Option<&'static str>,
    from: Option<Instant>,
    until: Option<Instant>,
}

impl Problems {
    /// Shows `text` until the topic is cleared.
    pub fn raise(&self, topic: Topic, text: impl Into<String>) {
        self.insert(topic, Problem { text: text.into(), ..Problem::default() });
    }

    pub fn raise_with_advice(&self, topic: Topic, text: String, advice: &'static str) {
        self.insert(topic, Problem { text, advice: Some(advice), ..Problem::default() });
    }

    /// Shows `text` once the topic has not been cleared for a minute. It is not logged.
    pub fn raise_if_it_lasts(&self, topic: Topic, text: String) {
        let mut problems = self.0.lock();
        let problem = problems.entry(topic).or_default();
        problem.from.get_or_insert(Instant::now() + PATIENCE);
        problem.text = text;
    }

    /// Shows `text` until the topic is cleared or `time` has passed.
    pub fn raise_for(&self, topic: Topic, text: impl Into<String>, time: Duration) {
        let until = Some(Instant::now() + time);
        self.insert(topic, Problem { text: text.into(), until, ..Problem::default() });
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
    pub fn all(&self) -> Vec<(Topic, String, Option<&'static str>)> {
        let mut problems = self.0.lock();
        problems.retain(|_, problem| problem.until.is_none_or(|until| Instant::now() < until));
        let shown =
            problems.iter().filter(|(_, it)| it.from.is_none_or(|from| from <= Instant::now()));
        let mut all =
            Vec::from_iter(shown.map(|(topic, it)| (topic.clone(), it.text.clone(), it.advice)));
        all.sort_by_cached_key(|(topic, ..)| topic.to_string());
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
