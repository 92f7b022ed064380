//! Making sure of events from a gateway before they are stored.

use serde_json::value::RawValue;

use crate::domain::{Change, Event, Name, Position, Record, RecordId};

/// Changes that continue one store's history from `after` to `through`.
pub struct Delivery {
    pub gateway_id: Name,
    pub store_id: String,
    pub after: Position,
    pub through: Position,
    pub changes: Vec<Change>,
}

/// The event with its record marked as `gateway`'s. `None` unless it is of a kind that gateways
/// may send, so that none can plant a key or a setting here.
pub fn accept(json: &RawValue, gateway: &Name) -> Option<Event> {
    let mut event: Event = serde_json::from_str(json.get()).ok()?;
    let owner = match &mut event.change {
        Change::Put(Record::Media(it)) => &mut it.gateway_id,
        Change::Put(Record::Association(it)) => &mut it.gateway_id,
        Change::Put(Record::Detection(it)) => &mut it.gateway_id,
        Change::Put(Record::Feedback(it)) => &mut it.gateway_id,
        Change::Put(Record::Subject(it)) => &mut it.gateway_id,
        Change::Put(Record::Application(it)) => &mut it.gateway_id,
        Change::Delete(
            RecordId::Media(_)
            | RecordId::Association(_)
            | RecordId::Detection(_)
            | RecordId::Feedback(_)
            | RecordId::Subject(_)
            | RecordId::Application(_),
        ) => return Some(event),
        Change::Expire(_) => return Some(event),
        _ => return None,
    };
    *owner = Some(gateway.clone());
    Some(event)
}
