//! Handing out feedback requests, so that two reviewers do not get the same.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use crate::{
    domain::{FeedbackRequest, Id, Name, Result},
    store::View,
};

/// Requests that a reviewer has fetched. They are not stored, so a restart returns them all.
#[derive(Default)]
pub struct Leases(Mutex<HashMap<Id, Lease>>);

#[derive(Clone)]
struct Lease {
    holder: Option<Name>,
    since: Instant,
}

/// Who asks for requests.
pub struct Reviewer {
    pub name: Option<Name>,
    /// Whether the requests that this reviewer holds already are offered again.
    pub include_own: bool,
    /// For how long a fetched request is hidden.
    pub lease: Duration,
}

impl Reviewer {
    fn may_have(&self, request: &FeedbackRequest, held: &HashMap<Id, Lease>) -> bool {
        held.get(&request.ticket).is_none_or(|lease| {
            lease.since.elapsed() >= self.lease || self.include_own && lease.holder == self.name
        })
    }
}

impl Leases {
    /// The oldest requests that nobody else holds, which are then hidden.
    pub fn take(
        &self,
        view: &View,
        application: &Name,
        limit: usize,
        reviewer: &Reviewer,
    ) -> Result<Vec<FeedbackRequest>> {
        let mut held = self.0.lock();
        held.retain(|_, lease| lease.since.elapsed() < reviewer.lease);
        let mut taken = Vec::new();
        for request in view.feedback_requests(application) {
            let request = request?;
            if reviewer.may_have(&request, &held) {
                let lease = Lease { holder: reviewer.name.clone(), since: Instant::now() };
                held.insert(request.ticket, lease);
                taken.push(request);
            }
            if taken.len() == limit {
                break;
            }
        }
        Ok(taken)
    }

    pub fn pending(&self, view: &View, application: &Name, reviewer: &Reviewer) -> Result<usize> {
        let held = self.0.lock().clone();
        let mut count = 0;
        for request in view.feedback_requests(application) {
            count += usize::from(reviewer.may_have(&request?, &held));
        }
        Ok(count)
    }
}
