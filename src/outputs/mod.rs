//! Telling other systems: webhooks, local MQTT, and the client for every call to another host.

mod announcement;
mod language_model;
mod local_mqtt;
mod news;
mod outbound;
mod rule_states;
mod score;
mod verdicts;
pub mod webhooks;

pub use self::{
    announcement::Announcement,
    language_model::{Answer, LanguageModel, Part},
    local_mqtt::LocalMqtt,
    news::{Conclusion, News, Novelty, Offer, PlcResult, Trouble},
    outbound::{Outbound, USER_AGENT, http_cause},
    rule_states::{Listed, RuleState, RuleStates, Standing},
    webhooks::Webhooks,
};
