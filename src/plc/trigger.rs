//! Running the inspection that a PLC has triggered.

use std::{sync::Arc, time::Duration};

use crate::{
    analysis::rulebook::Occasion,
    cameras::Cameras,
    domain::{Fault, Occurrence, Rule, Topic},
    outputs::PlcResult,
    store::Store,
};

const FAILURE_SHOWN_FOR: Duration = Duration::from_hours(1);

#[derive(Clone)]
pub struct Trigger {
    pub store: Store,
    pub cameras: Arc<Cameras>,
    pub timeout: Duration,
}

impl Trigger {
    /// With several cameras, the worst verdict counts.
    pub async fn inspect(self, rule: Arc<Rule>) -> PlcResult {
        if !rule.active {
            return PlcResult::Error(Fault::RuleOff);
        }
        let topic = Topic::ModbusTrigger(rule.rule_id.clone());
        match self.cameras.inspect(&rule, self.timeout).await {
            Ok(Some(Occurrence { verdict: Some(verdict), fault, .. })) => {
                self.store.problems().clear(topic);
                PlcResult::of(verdict, fault)
            }
            Ok(_) => PlcResult::Error(Fault::RuleOff),
            Err(error) => {
                let id = &rule.rule_id;
                let text = format!("the last trigger of the rule `{id}` gave no verdict: {error}");
                self.store.problems().raise_for(topic, text, FAILURE_SHOWN_FOR);
                PlcResult::Error(Occasion::Triggered(id.clone()).fault_of(&error))
            }
        }
    }
}
