//! What a person should do about each kind of problem.

use serde::Serialize;
use utoipa::ToSchema;

#[derive(Serialize, ToSchema)]
pub struct AdvisedProblem {
    /// What it is about, such as `camera/dock`, `application/objects` or `rule/gate`.
    pub topic: String,
    /// As in the status.
    pub message: String,
    pub advice: &'static str,
}

/// By the beginning of a topic. The first that fits is taken.
const ADVICE: [(&str, &str); 25] = [
    ("receiver", "Check the database and the object storage. Gateways keep what they cannot send."),
    (
        "overload",
        "Use the cameras' smaller streams, analyse fewer frames, or let still cameras rest.",
    ),
    ("camera/", "Check the camera's power and cable, then its address and password."),
    ("unused-camera/", "Give the camera an application and a rule, or turn it off."),
    ("unused-key/", "Make the key's subject an input of a running application, or revoke the key."),
    ("application/", "Check the application's model and what it finds."),
    (
        "rule/",
        "Change or pause the rule, or bring back the camera or the application that it needs.",
    ),
    ("capture/", "Check the picture and the model. Deleting the picture clears this."),
    ("retention/unsynced", "Restore the link to the tenant, or give camgate more room."),
    ("retention/unanalysed", "Send fewer pictures, or give camgate more room."),
    ("retention/", "Check that the disk is mounted and has room, and the settings in [retention]."),
    ("store/disk", "Free some room on the disk."),
    ("store/mended", "Make a backup, and replace the disk if this happens again."),
    ("store/orphans", "Test the disk. Send the files in lost+found again if you need them."),
    ("store/", "Check the disk. Then stop camgate and run `camgate check --repair`."),
    ("sync/lost", "Nothing brings this media back. Back the tenant up more often."),
    (
        "sync/",
        "Check the broker, and that the tenant is running. Nothing needs to be sent by hand.",
    ),
    ("tenant", "Look at the tenant's status."),
    ("gateway/", "Look at this gateway's page, and at its own console."),
    ("webhooks", "Check that the addresses which webhooks go to are answering."),
    ("local MQTT", "Check the plant's broker, and its address in [mqtt]."),
    ("modbus/trigger/", "Check the rule's camera, then trigger it again."),
    ("modbus/", "Put the PLC's address into modbus.allow, and restart camgate."),
    ("refused callers", "Give the device a camera key, or put its address into auth.open_ingest."),
    ("settings file", "Correct the settings file, and restart camgate."),
];
const OTHERWISE: &str = "Check the disk that it names, and camgate's log.";

impl AdvisedProblem {
    pub fn new(topic: String, message: String) -> Self {
        let fitting = ADVICE.iter().find(|(beginning, _)| topic.starts_with(beginning));
        Self { advice: fitting.map_or(OTHERWISE, |(_, advice)| advice), topic, message }
    }
}
