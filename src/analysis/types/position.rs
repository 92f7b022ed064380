//! `point`, `offset_x` and `offset_y`: where each subject is, as a place or as a distance from an edge.

use super::Type;
use crate::{
    analysis::reading::{Conclusion, Reading},
    domain::{AppData, AppDataType, Name, Pixel, Rect, ReferenceEdge, Side, manifest::Head},
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Position {
    Point,
    OffsetX,
    OffsetY,
}

impl Type for Position {
    fn runs(&self, head: Head) -> bool {
        head.finds_boxes() || head.finds_points() || (head == Head::Number && *self != Self::Point)
    }

    /// Of each subject, only the best box counts.
    fn conclude(&self, reading: &Reading) -> Vec<Conclusion> {
        let mut conclusions = Vec::new();
        for sighting in reading.sightings() {
            let app_data = self.of(sighting.subject, sighting.boxes[0].rect, reading);
            conclusions.push(Conclusion {
                subject: sighting.subject.clone(),
                probability: sighting.best(),
                app_data: Some(app_data),
            });
        }
        conclusions
    }

    /// Of every box, so that a part in its place cannot hide another that is not.
    fn values_of(&self, subject: &Name, reading: &Reading) -> Vec<f64> {
        let sighting = reading.sightings().into_iter().find(|found| found.subject == subject);
        let boxes = sighting.map(|sighting| sighting.boxes).unwrap_or_default();
        boxes.iter().filter_map(|scored| self.of(subject, scored.rect, reading).number()).collect()
    }

    fn app_data_type(&self) -> Option<AppDataType> {
        Some(match self {
            Self::Point => AppDataType::Point,
            Self::OffsetX => AppDataType::OffsetX,
            Self::OffsetY => AppDataType::OffsetY,
        })
    }
}

impl Position {
    fn of(self, subject: &Name, rect: Rect, reading: &Reading) -> AppData {
        match (reading.number_for(subject), self) {
            (Some(number), Self::OffsetX) => AppData::OffsetX(number),
            (Some(number), Self::OffsetY) => AppData::OffsetY(number),
            _ => self.of_centre(rect, reading),
        }
    }

    fn of_centre(self, rect: Rect, reading: &Reading) -> AppData {
        let x = f64::from(rect.x0).midpoint(rect.x1.into());
        let y = f64::from(rect.y0).midpoint(rect.y1.into());
        let Rect { x0, y0, x1, y1 } = reading.area;
        let edge_or =
            |side| reading.application.reference_edge.unwrap_or(ReferenceEdge::Side(side));
        match self {
            Self::Point => AppData::Point(Pixel { x: x as u32, y: y as u32 }),
            Self::OffsetX => AppData::OffsetX(edge_or(Side::Left).offset_of(x, x0, x1)),
            Self::OffsetY => AppData::OffsetY(edge_or(Side::Top).offset_of(y, y0, y1)),
        }
    }
}
