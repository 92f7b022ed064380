//! Pages of associations, detections, occurrences and media.

mod lists;
mod occurrences;
mod query;
mod scan;
#[cfg(test)]
mod tests;

pub use self::{
    lists::AssociationKinds,
    occurrences::OccurrenceFilter,
    query::{Cursor, Page, Query, Sort},
};
