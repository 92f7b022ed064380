//! A part whose verdict waits for more of its pictures.

use std::{collections::BTreeSet, time::Duration};

use serde::{Deserialize, Serialize};

use super::{Arrived, Id, Occurrence, Timestamp};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct HeldPart {
    /// Each with its own verdict, and none stored yet.
    pub pictures: Vec<Occurrence>,
    /// The requests that they came in, each with how many of its pictures are still to be judged.
    requests: Vec<Arrived>,
    pub first_arrival: Id,
    pub last_arrival: Id,
}

impl HeldPart {
    /// Pictures with one serial are of one part if they arrive within this time.
    pub const WINDOW: Duration = Duration::from_secs(5);

    pub fn are_near(one: Timestamp, other: Timestamp) -> bool {
        one.since(other).max(other.since(one)) <= Self::WINDOW
    }

    pub fn new(arrival: Id) -> Self {
        Self {
            pictures: Vec::new(),
            requests: Vec::new(),
            first_arrival: arrival,
            last_arrival: arrival,
        }
    }

    /// A clip may be judged long after a picture that came with it, so only arrivals are compared.
    pub fn takes(&self, arrival: Id) -> bool {
        self.requests.iter().any(|it| Self::are_near(it.id.moment().at, arrival.moment().at))
    }

    /// Until when a further picture may arrive.
    pub fn deadline(&self) -> Timestamp {
        self.last_arrival.moment().at.plus(Self::WINDOW.as_secs_f64())
    }

    pub fn add(&mut self, picture: Occurrence, arrived: Arrived) {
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

    /// Media that was captured twice is one picture.
    pub fn judged(&self) -> usize {
        let media: BTreeSet<_> = self.pictures.iter().filter_map(|it| it.media_id).collect();
        media.len() + self.pictures.iter().filter(|it| it.media_id.is_none()).count()
    }
}
