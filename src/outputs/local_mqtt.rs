//! Rules' occurrences and states on the plant's own broker. It is live: what happens while the broker
//! is away is not sent later.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use serde::Serialize;
use tokio::{sync::broadcast::error::TryRecvError, time};
use tokio_util::sync::CancellationToken;

use super::rule_states::{RuleState, RuleStates};
use crate::{
    config::Config,
    domain::{Error, Name, Result, Topic},
    mqtt::{Dialer, Link, Notice},
    store::Store,
};

const RETRY_EVERY: Duration = Duration::from_secs(2);

pub struct LocalMqtt {
    dialer: Dialer,
    /// What every topic begins with.
    root: String,
    rule_states: Arc<RuleStates>,
    store: Store,
}

struct Session<'a> {
    root: &'a str,
    link: Link<()>,
    /// As the broker retains them.
    states: BTreeMap<Name, RuleState>,
}

impl LocalMqtt {
    /// `None` if no broker is set.
    pub fn new(
        config: &Config,
        rule_states: Arc<RuleStates>,
        store: Store,
    ) -> Result<Option<Self>> {
        let Some(dialer) = Self::dialer(config)? else { return Ok(None) };
        Ok(Some(Self {
            dialer,
            root: format!("camgate/{}", config.mdns.hostname),
            rule_states,
            store,
        }))
    }

    /// Reads the certificates, and connects to nothing yet.
    pub fn dialer(config: &Config) -> Result<Option<Dialer>> {
        let Some(access) = config.mqtt.access() else { return Ok(None) };
        Ok(Some(Dialer::new(&access, format!("camgate-{}", config.mdns.hostname))?))
    }

    pub async fn run(self, stop: CancellationToken) -> Result<()> {
        while let Some(connected) = stop.run_until_cancelled(self.connect()).await {
            let outcome = match connected {
                Ok(session) => self.serve(session, &stop).await,
                Err(error) => Err(error),
            };
            if let Err(error) = outcome {
                let text = format!("rules cannot publish their MQTT messages: {error}");
                self.store.problems().raise(Topic::LocalMqtt, text);
                stop.run_until_cancelled(time::sleep(RETRY_EVERY)).await;
            }
        }
        Ok(())
    }

    async fn connect(&self) -> Result<Session<'_>> {
        let link = self.dialer.connect(Some((format!("{}/online", self.root), "false"))).await?;
        Ok(Session { root: &self.root, link, states: BTreeMap::new() })
    }

    async fn serve(&self, mut session: Session<'_>, stop: &CancellationToken) -> Result<()> {
        let mut news = self.rule_states.news();
        let mut changes = self.rule_states.changes();
        // The states come first, so that nobody takes an old one for that of a gateway that is online.
        session.publish_states(self.rule_states.states())?;
        session.publish("online", &true, true)?;
        // This brings the states of rules that were deleted while the broker was away.
        session.link.subscribe(format!("{}/rules/+/state", self.root))?;
        while !stop.is_cancelled() {
            tokio::select! {
                _ = changes.changed() => {}
                notice = session.link.next() => match notice? {
                    Notice::Message { topic, payload } if !payload.is_empty() => {
                        session.clear_if_unknown(&topic)?
                    }
                    Notice::Delivered(()) => self.store.problems().clear(Topic::LocalMqtt),
                    _ => {}
                },
                () = stop.cancelled() => {}
            }
            let states = self.rule_states.states();
            loop {
                match news.try_recv() {
                    Ok(news) => {
                        let (event, occurrence) = news.parts();
                        let leaf = format!("rules/{}/{event}", occurrence.rule_id);
                        session.publish(&leaf, occurrence, false)?;
                    }
                    Err(TryRecvError::Lagged(count)) => {
                        tracing::warn!("{count} occurrences came too fast to be published by MQTT")
                    }
                    Err(_) => break,
                }
            }
            session.publish_states(states)?;
        }
        session.publish("online", &false, true)?;
        session.link.close().await;
        Ok(())
    }
}

impl Session<'_> {
    fn publish(&mut self, leaf: &str, message: &impl Serialize, retain: bool) -> Result<()> {
        let payload = serde_json::to_vec(message).map_err(Error::internal)?;
        self.link.publish(format!("{}/{leaf}", self.root), payload, retain, ())
    }

    /// Publishes those that have changed, and clears those of deleted rules.
    fn publish_states(&mut self, states: BTreeMap<Name, RuleState>) -> Result<()> {
        let mut before = std::mem::take(&mut self.states);
        for (id, state) in &states {
            if before.remove(id).as_ref() != Some(state) {
                self.publish(&format!("rules/{id}/state"), state, true)?;
            }
        }
        for deleted in before.keys() {
            self.clear_state(deleted)?;
        }
        self.states = states;
        Ok(())
    }

    fn clear_if_unknown(&mut self, state_topic: &str) -> Result<()> {
        match state_topic.rsplit('/').nth(1).and_then(|id| id.parse::<Name>().ok()) {
            Some(id) if !self.states.contains_key(&id) => self.clear_state(&id),
            _ => Ok(()),
        }
    }

    fn clear_state(&mut self, id: &Name) -> Result<()> {
        self.link.publish(format!("{}/rules/{id}/state", self.root), Vec::new(), true, ())
    }
}
