//! Which problems concern one rule's line, for the screen that stands there.

use std::collections::BTreeSet;

use crate::{
    domain::{Camera, Name, Result, Rule, Topic},
    outputs::webhooks::host_of,
    store::View,
};

pub struct Line {
    rule: Rule,
    cameras: Vec<Camera>,
    /// Those that get its pictures, or boxes from them.
    applications: BTreeSet<Name>,
}

impl Line {
    pub fn of(view: &View, rule_id: &Name) -> Result<Self> {
        let rule = view.require::<Rule>(rule_id)?;
        let mut cameras = view.cameras()?;
        cameras.retain(|camera| camera.subject_uid == rule.input_subject);
        let (mut open, mut others) = (vec![rule.input_subject.clone()], view.applications()?);
        let mut applications = BTreeSet::new();
        while let Some(uid) = open.pop() {
            for taker in others.extract_if(.., |it| it.input_subjects.contains(&uid)) {
                open.extend(taker.output_subjects);
                applications.insert(taker.application_id);
            }
        }
        Ok(Self { rule, cameras, applications })
    }

    /// What stops the whole gateway concerns every line.
    pub fn has(&self, topic: &Topic) -> bool {
        let rule = &self.rule;
        match topic {
            Topic::Rule(id) | Topic::RuleWarning(id) | Topic::ModbusTrigger(id) => {
                *id == rule.rule_id
            }
            Topic::Camera(id) | Topic::UnusedCamera(id) => {
                self.cameras.iter().any(|it| it.network_camera_id == *id)
            }
            Topic::SilentCamera(input, _) => *input == rule.input_subject,
            Topic::Application(id) => self.applications.contains(id),
            Topic::WebhookHost(host) => rule.post_urls.iter().any(|url| host_of(url) == *host),
            Topic::ModbusAllow | Topic::ModbusRefused => rule.modbus_unit.is_some(),
            Topic::Overload => !self.cameras.is_empty(),
            Topic::DiskFull
            | Topic::UploadsRefused
            | Topic::RetentionDisk
            | Topic::SilentZones
            | Topic::LocalMqtt => true,
            _ => false,
        }
    }
}
