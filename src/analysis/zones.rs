//! An application's zones, on pictures of the size that they were drawn on and of any other.

use std::sync::{Arc, OnceLock};

use tokio::sync::Notify;

use crate::domain::{Application, Rect, Size};

pub struct Zones {
    drawn: Vec<Rect>,
    /// If the application does not say, the first picture that they fit does.
    drawn_on: OnceLock<Size>,
    /// Told when that happens.
    measured: Arc<Notify>,
    /// The model is shown each by itself. Otherwise they only filter its boxes.
    are_cropped: bool,
    /// Its results are numbers of pixels, which mean something else at another size.
    is_measuring_pixels: bool,
}

/// The zones on one picture.
pub struct Fitted {
    pub zones: Vec<Rect>,
    /// Why they may not lie where they were meant to.
    pub misfit: Option<String>,
}

impl Zones {
    pub fn of(application: &Application, are_cropped: bool, measured: Arc<Notify>) -> Self {
        Self {
            drawn: application.zones.clone(),
            drawn_on: application.zones_drawn_on.map(OnceLock::from).unwrap_or_default(),
            measured,
            are_cropped: are_cropped && !application.zones.is_empty(),
            is_measuring_pixels: application.kind.gives_offsets(),
        }
    }

    pub fn are_cropped(&self) -> bool {
        self.are_cropped
    }

    pub fn drawn_on(&self) -> Option<Size> {
        self.drawn_on.get().copied()
    }

    /// They are scaled to a picture of the same shape, and otherwise stay at their pixels.
    /// `given` is the box that the model is to be shown, if any.
    pub fn on(&self, picture: Size, given: Option<Rect>) -> Fitted {
        let as_drawn = |misfit| Fitted { zones: self.drawn.clone(), misfit };
        if self.drawn.is_empty() {
            return as_drawn(None);
        }
        // A zone that only filters boxes may reach past the edge.
        let fits = |zone: &Rect| match self.are_cropped && given.is_none() {
            true => zone.check(picture).is_ok(),
            false => zone.shared_with(picture.rect()).is_some(),
        };
        if self.drawn_on().is_none() {
            if let Some(Rect { x0, y0, x1, y1 }) = self.drawn.iter().find(|it| !fits(it)) {
                return as_drawn(Some(format!(
                    "has a zone, from {x0},{y0} to {x1},{y1}, that does not fit this picture of {picture}"
                )));
            }
            self.drawn_on.get_or_init(|| picture);
            self.measured.notify_one();
        }
        let drawn_on = *self.drawn_on.get_or_init(|| picture);
        if drawn_on == picture {
            return as_drawn(None);
        }
        let scale = |zone: &Rect| picture.rect().part(zone.fractions_of(drawn_on));
        match self.drawn.iter().map(scale).collect() {
            Some(zones) if picture.has_shape_of(drawn_on) && !self.is_measuring_pixels => {
                Fitted { zones, misfit: None }
            }
            _ => as_drawn(Some(format!(
                "has zones for pictures of {drawn_on}, and this one is {picture}; set the camera back, \
                 or draw them again in the console, or give them with zones_drawn_on"
            ))),
        }
    }
}
