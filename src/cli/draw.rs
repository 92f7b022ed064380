//! Drawing labelled boxes, lines and zones on a picture.

use std::convert::Infallible;

use embedded_graphics::{
    mono_font::{MonoTextStyleBuilder, iso_8859_1::FONT_7X13_BOLD},
    pixelcolor::Rgb888,
    prelude::*,
    primitives::{Line, PrimitiveStyle, Rectangle},
    text::{Baseline, Text},
};
use image::RgbImage;

use crate::{
    domain::{self, Condition},
    registry::Labelled,
};

const COLOURS: [Rgb888; 6] = [
    Rgb888::new(255, 196, 0),
    Rgb888::new(0, 214, 143),
    Rgb888::new(86, 180, 255),
    Rgb888::new(255, 122, 122),
    Rgb888::new(214, 160, 255),
    Rgb888::new(160, 230, 60),
];

pub fn boxes(pixels: &mut RgbImage, found: &[Labelled]) {
    let mut canvas = Canvas::on(pixels);
    let zoom = canvas.zoom;
    // The best is drawn last, on top.
    for it in found.iter().rev() {
        let colour = COLOURS[crc32fast::hash(it.label.as_bytes()) as usize % COLOURS.len()];
        let point = |x: u32, y: u32| Point::new((x / zoom) as i32, (y / zoom) as i32);
        let corner = point(it.rect.x0, it.rect.y0);
        let outline = Rectangle::with_corners(corner, point(it.rect.x1 - 1, it.rect.y1 - 1));
        let Ok(()) = outline.into_styled(PrimitiveStyle::with_stroke(colour, 2)).draw(&mut canvas);
        let style = MonoTextStyleBuilder::new()
            .font(&FONT_7X13_BOLD)
            .text_color(Rgb888::BLACK)
            .background_color(colour);
        let caption = format!(" {} {:.2} ", it.label, it.probability.get());
        let Ok(_) =
            Text::with_baseline(&caption, corner, style.build(), Baseline::Top).draw(&mut canvas);
    }
}

/// A line gets a short stroke from its middle, in its forward direction.
pub fn rules(pixels: &mut RgbImage, conditions: &[Condition]) {
    let mut strokes = Vec::new();
    for condition in conditions {
        match condition {
            Condition::Line(crossing) => {
                let [from, to] = crossing.line.ends();
                let middle = domain::Point(from.0.midpoint(to.0), from.1.midpoint(to.1));
                let forward = crossing.line.forward();
                let tip = domain::Point(middle.0 + forward.0 / 25.0, middle.1 + forward.1 / 25.0);
                strokes.extend([[from, to], [middle, tip]]);
            }
            Condition::Zone(zone) => strokes
                .extend(zone.polygon.iter().flat_map(|it| it.edges()).map(|edge| edge.ends())),
            Condition::Inspection(_) => {}
        }
    }
    let mut canvas = Canvas::on(pixels);
    let Size { width, height } = canvas.size();
    for ends in strokes {
        let [from, to] = ends.map(|domain::Point(x, y)| {
            Point::new((x * f64::from(width)) as i32, (y * f64::from(height)) as i32)
        });
        let style = PrimitiveStyle::with_stroke(Rgb888::MAGENTA, 3);
        let Ok(()) = Line::new(from, to).into_styled(style).draw(&mut canvas);
    }
}

/// Draws each point as a square, so that lines and letters grow with the picture.
struct Canvas<'a> {
    pixels: &'a mut RgbImage,
    zoom: u32,
}

impl<'a> Canvas<'a> {
    fn on(pixels: &'a mut RgbImage) -> Self {
        Self { zoom: pixels.width().max(pixels.height()).div_ceil(1000), pixels }
    }
}

impl OriginDimensions for Canvas<'_> {
    fn size(&self) -> Size {
        Size::new(self.pixels.width(), self.pixels.height()) / self.zoom
    }
}

impl DrawTarget for Canvas<'_> {
    type Color = Rgb888;
    type Error = Infallible;

    fn draw_iter<I: IntoIterator<Item = Pixel<Rgb888>>>(
        &mut self,
        points: I,
    ) -> Result<(), Infallible> {
        for Pixel(point, colour) in points {
            let Ok((x, y)) = <(u32, u32)>::try_from(point) else { continue };
            for cell in 0..self.zoom * self.zoom {
                if let Some(pixel) = self.pixels.get_pixel_mut_checked(
                    x * self.zoom + cell % self.zoom,
                    y * self.zoom + cell / self.zoom,
                ) {
                    pixel.0 = [colour.r(), colour.g(), colour.b()];
                }
            }
        }
        Ok(())
    }
}
