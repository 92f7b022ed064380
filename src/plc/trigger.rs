//! Running the inspection that a PLC has triggered.

use std::{sync::Arc, time::Duration};

use tokio::time;

use super::handshake::{Answer, Fault};
use crate::{
    cameras::Cameras,
    domain::{Kind, Rule, Topic, Verdict},
    outputs::RuleStates,
    store::Store,
};

const FAILURE_SHOWN_FOR: Duration = Duration::from_hours(1);

#[derive(Clone)]
pub struct Trigger {
    pub store: Store,
    pub rule_states: Arc<RuleStates>,
    pub cameras: Arc<Cameras>,
    pub timeout: Duration,
}

impl Trigger {
    /// With several cameras, the worst verdict counts.
    pub async fn inspect(self, rule: Arc<Rule>) -> Answer {
        if !rule.active {
            return Answer::Error(Fault::RuleOff);
        }
        let (id, timeout) = (&rule.rule_id, self.timeout);
        let topic = Topic::ModbusTrigger(id.clone());
        let (fault, cause) = match time::timeout(timeout, self.cameras.inspect(&rule)).await {
            Ok(Ok(Some(verdict))) => {
                self.rule_states.conclude_trigger(id, verdict);
                self.store.problems().clear(topic);
                return verdict.into();
            }
            Ok(Ok(None)) => return Answer::Error(Fault::RuleOff),
            Ok(Err(error)) => match error.kind {
                Kind::NotFound => (Fault::NoCamera, error.message),
                Kind::DiskFull | Kind::Internal => (Fault::NotStored, error.message),
                _ => (Fault::NoPicture, error.message),
            },
            Err(_) => (Fault::TooLate, format!("it took over {timeout:?} (modbus.timeout)")),
        };
        self.rule_states.conclude_trigger(id, Verdict::Error);
        let text = format!("the last trigger of the rule `{id}` gave no verdict: {cause}");
        self.store.problems().raise_for(topic, text, FAILURE_SHOWN_FOR);
        Answer::Error(fault)
    }
}
