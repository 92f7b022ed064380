//! What a person should do about each kind of problem.

use serde::{Serialize, Serializer};
use utoipa::ToSchema;

use crate::domain::{LossKind, SyncTopic, Topic};

#[derive(Serialize, ToSchema)]
pub struct AdvisedProblem {
    /// What it is about, such as `camera/dock`, `application/objects` or `rule/gate`.
    #[serde(serialize_with = "as_text")]
    #[schema(value_type = String)]
    pub topic: Topic,
    /// As in the status.
    pub message: String,
    pub advice: &'static str,
    /// It does not go by itself, but when somebody dismisses it.
    pub can_be_dismissed: bool,
}

impl AdvisedProblem {
    pub fn new(topic: Topic, message: String) -> Self {
        let can_be_dismissed = matches!(topic, Topic::Loss(_) | Topic::SilentGateway(_));
        Self { advice: advice(&topic), topic, message, can_be_dismissed }
    }
}

fn as_text<S: Serializer>(topic: &Topic, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(topic)
}

fn advice(topic: &Topic) -> &'static str {
    match topic {
        Topic::Application(_) => "Check the application's model and what it finds.",
        Topic::Rule(_) => {
            "Change or pause the rule, or bring back the camera or the application that it needs."
        }
        Topic::RuleWarning(_) => {
            "Make the change that it names. This goes once the rule is sure again."
        }
        Topic::Capture(_) => "Check the picture and the model. Deleting the picture clears this.",
        Topic::Camera(_) => "Check the camera's power and cable, then its address and password.",
        Topic::SilentCamera(..) => {
            "Check the camera's power, cable and trigger. If the line stands, pause its rules or give them a schedule."
        }
        Topic::Broker => {
            "Check the broker, the network to it and the sign-in. Gateways keep what they cannot send."
        }
        Topic::SilentGateway(_) => {
            "Check its power and its network. If it is gone for good, dismiss this."
        }
        Topic::UnusedCamera(_) => "Give the camera an application and a rule, or turn it off.",
        Topic::UnusedKey(_) => {
            "Make the key's subject an input of a running application, or revoke the key."
        }
        Topic::Overload => {
            "Use the cameras' smaller streams, analyse fewer frames, or let still cameras rest."
        }
        Topic::RefusedCallers => {
            "If the device should send pictures, give it a camera key. If it was removed, turn its sending off."
        }
        Topic::SettingsFile => "Correct the settings file, and restart camgate.",
        Topic::DiskFull => "Free some room on the disk.",
        Topic::JournalDamaged | Topic::Compaction => {
            "Check the disk. Then stop camgate and run `camgate check --repair`."
        }
        Topic::Loss(LossKind::JournalMended) => {
            "Make a backup, and replace the disk if this happens again."
        }
        Topic::Loss(LossKind::Records) => {
            "Test the disk. Send the files in lost+found again if you need them."
        }
        Topic::UploadsRefused
        | Topic::RetentionDisk
        | Topic::RetentionFailing
        | Topic::Reclaiming => {
            "Check that the disk is mounted and has room, and the settings in [retention]."
        }
        Topic::Loss(LossKind::Unsynced) => {
            "Nothing brings it back. More room would bridge a longer outage."
        }
        Topic::Loss(LossKind::Unanalysed) => {
            "Nothing brings it back. Fewer pictures, or more room, would have kept it."
        }
        Topic::Loss(LossKind::Webhooks) => {
            "They are not sent again. The occurrences and detections are still here."
        }
        Topic::WebhookHost(_) => "Check that the addresses which webhooks go to are answering.",
        Topic::LocalMqtt => "Check the plant's broker, and its address in [mqtt].",
        Topic::ModbusAllow | Topic::ModbusRefused => {
            "Put the PLC's address into modbus.allow, and restart camgate."
        }
        Topic::ModbusTrigger(_) => "Check the rule's camera, then trigger it again.",
        Topic::Loss(LossKind::AtTenant) => {
            "Nothing brings this media back. Back the tenant up more often."
        }
        Topic::Sync(SyncTopic::OldTenant) => {
            "Upgrade the tenant. The backlog then goes to it by itself."
        }
        Topic::Sync(
            SyncTopic::Missed | SyncTopic::Stuck | SyncTopic::ThrownOut | SyncTopic::Unconfirmed,
        ) => "Check the broker, and that the tenant is running. Nothing needs to be sent by hand.",
        Topic::Tenant => "Look at the tenant's status.",
        Topic::Gateway(_) => "Look at this gateway's page, and at its own console.",
        Topic::Receiver => {
            "Check the database and the object storage. Gateways keep what they cannot send."
        }
        Topic::SilentZones | Topic::Audit => "Check the disk that it names, and camgate's log.",
    }
}
