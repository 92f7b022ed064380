//! A part whose verdict waits for more of its pictures.

use std::{collections::BTreeMap, time::Duration};

use serde::{Deserialize, Serialize};

use super::{Arrived, Id, Occurrence, PartLabel, Timestamp};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct HeldPart {
    /// Each with its own verdict, and none stored yet.
    pub pictures: Vec<Occurrence>,
    /// The requests that they came in, each with how many of its pictures are still to be judged.
    requests: Vec<Arrived>,
    /// The request in which each file first came, and how many have come again in another.
    shots: BTreeMap<String, Id>,
    repeated: usize,
    pub first_arrival: Id,
    pub last_arrival: Id,
}

impl HeldPart {
    /// Pictures with one serial are of one part if they arrive within this time.
    pub const WINDOW: Duration = Duration::from_secs(5);
    /// A trigger's id is not used again, as a serial is when its part comes back.
    const TRIGGER_WINDOW: Duration = Duration::from_mins(1);

    /// Whether pictures that share this label, and arrived at these ids, are of one part.
    pub fn is_tied_by(label: PartLabel, one: Id, other: Id) -> bool {
        let window = match label {
            PartLabel::Serial(_) => Self::WINDOW,
            PartLabel::Trigger(_) => Self::TRIGGER_WINDOW,
        };
        one.moment().at.abs_diff(other.moment().at) <= window
    }

    pub fn new(arrival: Id) -> Self {
        Self {
            pictures: Vec::new(),
            requests: Vec::new(),
            shots: BTreeMap::new(),
            repeated: 0,
            first_arrival: arrival,
            last_arrival: arrival,
        }
    }

    /// A clip may be judged long after a picture that came with it, so only arrivals are compared.
    pub fn takes(&self, picture: &Occurrence, arrival: Id) -> bool {
        let is_own = |label: &PartLabel| {
            self.pictures.iter().flat_map(Occurrence::part_labels).any(|it| it == *label)
        };
        let shared: Vec<PartLabel> = picture.part_labels().filter(is_own).collect();
        self.requests.iter().any(|request| {
            request.id == arrival
                || shared.iter().any(|label| Self::is_tied_by(*label, request.id, arrival))
        })
    }

    /// Until when a further picture may arrive.
    pub fn deadline(&self) -> Timestamp {
        self.last_arrival.moment().at.plus(Self::WINDOW.as_secs_f64())
    }

    /// `shot` tells the file and its sender, if it was sent.
    pub fn add(&mut self, picture: Occurrence, arrived: Arrived, shot: Option<String>) {
        if let Some(shot) = shot {
            let first_arrival = *self.shots.entry(shot).or_insert(arrived.id);
            self.repeated += usize::from(first_arrival != arrived.id);
        }
        self.pictures.push(picture);
        match self.requests.iter_mut().find(|request| request.id == arrived.id) {
            Some(request) => request.pictures = request.pictures.saturating_sub(1),
            None => self.requests.push(Arrived { pictures: arrived.pictures - 1, ..arrived }),
        }
        self.first_arrival = std::cmp::min_by_key(self.first_arrival, arrived.id, |id| id.rank());
        self.last_arrival = std::cmp::max_by_key(self.last_arrival, arrived.id, |id| id.rank());
    }

    /// How many have been sent, and are still to be judged.
    pub fn unjudged(&self) -> usize {
        self.requests.iter().map(|request| request.pictures as usize).sum()
    }

    /// A file that was sent again shows nothing more of the part.
    pub fn judged(&self) -> usize {
        self.pictures.len() - self.repeated
    }
}
