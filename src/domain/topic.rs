//! What a problem in the status is about.

use std::fmt;

use super::{LossKind, MediaId, Name};

/// A topic has one problem at a time. Users see it as text, such as `camera/dock`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Topic {
    Application(Name),
    Rule(Name),
    /// The rule works, and may be wrong.
    RuleWarning(Name),
    /// Zones for which no frame comes any more cannot be ended.
    SilentZones,
    Capture(MediaId),

    Camera(Name),
    /// One that posts, by its input and its source id.
    SilentCamera(Name, String),
    UnusedCamera(Name),
    UnusedKey(Name),
    Overload,
    RefusedCallers,
    SettingsFile,

    DiskFull,
    JournalDamaged,
    Compaction,
    Loss(LossKind),

    UploadsRefused,
    RetentionDisk,
    RetentionFailing,
    Reclaiming,

    WebhookHost(String),
    LocalMqtt,
    ModbusAllow,
    ModbusRefused,
    ModbusTrigger(Name),

    /// What a gateway finds wrong with its sync. Its status passes these on to the tenant.
    Sync(SyncTopic),
    /// At either end.
    Broker,
    /// On a gateway, what its tenant finds wrong.
    Tenant,
    /// The rest are a tenant's.
    Gateway(Name),
    SilentGateway(Name),
    Receiver,
    Audit,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum SyncTopic {
    Missed,
    OldTenant,
    Stuck,
    ThrownOut,
    Unconfirmed,
}

impl fmt::Display for Topic {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Application(id) => write!(out, "application/{id}"),
            Self::Rule(id) => write!(out, "rule/{id}"),
            Self::RuleWarning(id) => write!(out, "rule/{id}/warning"),
            Self::SilentZones => out.write_str("rules/silence"),
            Self::Capture(id) => write!(out, "capture/{id}"),
            Self::Camera(id) => write!(out, "camera/{id}"),
            Self::SilentCamera(_, id) => write!(out, "camera/{id}"),
            Self::Broker => out.write_str("sync/broker"),
            Self::SilentGateway(id) => write!(out, "gateway/{id}/silent"),
            Self::UnusedCamera(id) => write!(out, "unused-camera/{id}"),
            Self::UnusedKey(name) => write!(out, "unused-key/{name}"),
            Self::Overload => out.write_str("overload"),
            Self::RefusedCallers => out.write_str("refused callers"),
            Self::SettingsFile => out.write_str("settings file"),
            Self::DiskFull => out.write_str("store/disk"),
            Self::JournalDamaged => out.write_str("store/journal"),
            Self::Loss(LossKind::JournalMended) => out.write_str("store/mended"),
            Self::Compaction => out.write_str("store/compaction"),
            Self::Loss(LossKind::Records) => out.write_str("store/orphans"),
            Self::UploadsRefused => out.write_str("retention/refusing"),
            Self::RetentionDisk => out.write_str("retention/disk"),
            Self::RetentionFailing => out.write_str("retention/failing"),
            Self::Reclaiming => out.write_str("retention/reclaiming"),
            Self::Loss(LossKind::Unsynced) => out.write_str("retention/unsynced"),
            Self::Loss(LossKind::Unanalysed) => out.write_str("retention/unanalysed"),
            Self::Loss(LossKind::Webhooks) => out.write_str("webhooks"),
            Self::WebhookHost(host) => write!(out, "webhooks/{host}"),
            Self::LocalMqtt => out.write_str("local MQTT"),
            Self::ModbusAllow => out.write_str("modbus/allow"),
            Self::ModbusRefused => out.write_str("modbus/refused"),
            Self::ModbusTrigger(id) => write!(out, "modbus/trigger/{id}"),
            Self::Loss(LossKind::AtTenant) => out.write_str("sync/lost"),
            Self::Sync(SyncTopic::Missed) => out.write_str("sync/missed"),
            Self::Sync(SyncTopic::OldTenant) => out.write_str("sync/old-tenant"),
            Self::Sync(SyncTopic::Stuck) => out.write_str("sync/stuck"),
            Self::Sync(SyncTopic::ThrownOut) => out.write_str("sync/thrown-out"),
            Self::Sync(SyncTopic::Unconfirmed) => out.write_str("sync/unconfirmed"),
            Self::Tenant => out.write_str("tenant"),
            Self::Gateway(id) => write!(out, "gateway/{id}"),
            Self::Receiver => out.write_str("receiver"),
            Self::Audit => out.write_str("audit"),
        }
    }
}
