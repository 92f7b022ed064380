//! A region of a picture to a model's input tensor.

use half::f16;
use image::RgbImage;
use ndarray::ArrayView4;
use ort::{
    session::SessionInputValue,
    value::{Tensor, TensorRef},
};

use super::{Corners, WHOLE};
use crate::{
    domain::{
        Error, Result, Size,
        manifest::{Color, Element, Input, Layout, Resize},
    },
    resize::{SourceArea, resized},
};

/// The grey that YOLO models are trained to see as nothing.
pub const PADDING: u8 = 114;
/// A YOLO that picks its own 300 best boxes fails on an input with fewer cells than that.
const FEWEST_PIXELS: u32 = 128 * 128;

/// Which part of the region lies where in the tensor.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Placement {
    pub tensor: Size,
    picture: Size,
    offset: (u32, u32),
    part: Corners,
}

impl Placement {
    fn of(region: Size, input: &Input) -> Self {
        let full = input.size();
        let (picture, part) = match input.resize {
            Resize::Pad | Resize::Letterbox => (region.fitted(full), WHOLE),
            Resize::Stretch => (full, WHOLE),
            Resize::Crop => {
                let kept = full.fitted(region);
                let [x, y] = [(kept.width, region.width), (kept.height, region.height)]
                    .map(|(kept, all)| (1.0 - kept as f32 / all as f32) / 2.0);
                (full, [x, y, 1.0 - x, 1.0 - y])
            }
        };
        let rounded = |step: u32| {
            let least_width = FEWEST_PIXELS.div_ceil(picture.height).min(full.width);
            let least_height = FEWEST_PIXELS.div_ceil(picture.width).min(full.height);
            let (width, height) = if picture.width < picture.height {
                (picture.width.max(least_width), picture.height)
            } else {
                (picture.width, picture.height.max(least_height))
            };
            Size::new(width.next_multiple_of(step), height.next_multiple_of(step))
        };
        let tensor = input.rectangular.map_or(full, |step| rounded(step.get().into()));
        let centred = ((tensor.width - picture.width) / 2, (tensor.height - picture.height) / 2);
        Self {
            tensor,
            picture,
            offset: if input.resize == Resize::Letterbox { centred } else { (0, 0) },
            part,
        }
    }

    /// From the tensor's pixels to fractions of the region.
    pub fn to_fractions(self, [x0, y0, x1, y1]: [f32; 4]) -> Corners {
        let across = |x: f32| (x - self.offset.0 as f32) / self.picture.width as f32;
        let down = |y: f32| (y - self.offset.1 as f32) / self.picture.height as f32;
        super::boxes::within(self.part, [across(x0), down(y0), across(x1), down(y1)])
    }
}

pub fn region_size(pixels: &RgbImage, [x0, y0, x1, y1]: Corners) -> Size {
    let side = |fraction: f32, whole: u32| ((fraction * whole as f32).round() as u32).max(1);
    Size::new(side(x1 - x0, pixels.width()), side(y1 - y0, pixels.height()))
}

/// The planes are kept from one picture to the next. One feeder serves one model.
#[derive(Default)]
pub struct Feeder {
    planes: Vec<f32>,
    padded_for: Option<Placement>,
}

impl Feeder {
    pub fn fill(
        &mut self,
        input: &Input,
        pixels: &RgbImage,
        region: Corners,
    ) -> Result<(SessionInputValue<'_>, Placement)> {
        let placement = Placement::of(region_size(pixels, region), input);
        let Placement { tensor, picture, .. } = placement;
        let source = super::boxes::within(region, placement.part);
        let is_ready = source == WHOLE && pixels.dimensions() == (picture.width, picture.height);
        if is_ready {
            self.spread(input, pixels, placement);
        } else {
            self.spread(input, &resized(pixels, part_of(pixels, source), picture)?, placement);
        }

        let channels = if input.color == Color::Gray { 1 } else { 3 };
        let shape = (1, channels, tensor.height as usize, tensor.width as usize);
        let planes =
            ArrayView4::from_shape(shape, &self.planes[..channels * tensor.pixels() as usize])
                .map_err(Error::internal)?;
        let ordered =
            if input.layout == Layout::Nhwc { planes.permuted_axes([0, 2, 3, 1]) } else { planes };
        let (shape, values) = (input.shape(tensor), ordered.iter().copied());
        let value = match (input.element, input.layout) {
            (Element::Float32, Layout::Nchw) => TensorRef::from_array_view(planes)?.into(),
            (Element::Float32, Layout::Nhwc) => {
                Tensor::from_array((shape, values.collect::<Vec<_>>()))?.into()
            }
            (Element::Float16, _) => {
                Tensor::from_array((shape, values.map(f16::from_f32).collect::<Vec<_>>()))?.into()
            }
            (Element::Uint8, _) => {
                Tensor::from_array((shape, values.map(|it| it.round() as u8).collect::<Vec<_>>()))?
                    .into()
            }
        };
        Ok((value, placement))
    }

    /// Writes `pixels` into three planes in the model's order and scale.
    fn spread(&mut self, input: &Input, pixels: &RgbImage, placement: Placement) {
        let Placement { tensor, picture, offset: (left, top), .. } = placement;
        let gain = input.std.map(|std| (input.scale / std) as f32);
        let bias: [f32; 3] =
            std::array::from_fn(|channel| (-input.mean[channel] / input.std[channel]) as f32);
        // Written out, since the helpers of arrays are not inlined without link-time optimisation.
        let scaled = |[a, b, c]: [u8; 3]| {
            [
                f32::from(a) * gain[0] + bias[0],
                f32::from(b) * gain[1] + bias[1],
                f32::from(c) * gain[2] + bias[2],
            ]
        };
        let plane = tensor.pixels() as usize;
        // The padding is written only when it moves, which for one camera is never.
        if self.padded_for.replace(placement) != Some(placement) {
            self.planes.clear();
            self.planes.extend(
                scaled([PADDING; 3])
                    .into_iter()
                    .flat_map(|value| std::iter::repeat_n(value, plane)),
            );
        }
        let (first, rest) = self.planes.split_at_mut(plane);
        let (second, third) = rest.split_at_mut(plane);
        let [first, second, third] = [first, second, third].map(|plane| {
            plane
                .chunks_exact_mut(tensor.width as usize)
                .skip(top as usize)
                .map(|row| &mut row[left as usize..])
        });
        let rows = pixels.as_chunks::<3>().0.chunks_exact(picture.width as usize);
        for (row, ((first, second), third)) in rows.zip(first.zip(second).zip(third)) {
            let cells = row.iter().zip(first.iter_mut().zip(second).zip(third));
            // One loop for each order, so that none has a choice to make.
            match input.color {
                Color::Rgb => cells.for_each(|(&rgb, ((a, b), c))| [*a, *b, *c] = scaled(rgb)),
                Color::Bgr => cells.for_each(|(&[red, green, blue], ((a, b), c))| {
                    [*a, *b, *c] = scaled([blue, green, red])
                }),
                Color::Gray => cells.for_each(|(&rgb, ((a, _), _))| *a = scaled([luma(rgb); 3])[0]),
            }
        }
    }
}

pub fn part_of(pixels: &RgbImage, corners: Corners) -> SourceArea {
    let (width, height) = (f64::from(pixels.width()), f64::from(pixels.height()));
    let [x0, y0, x1, y1] = corners.map(|it| f64::from(it.clamp(0.0, 1.0)));
    SourceArea { across: x0 * width..x1 * width, down: y0 * height..y1 * height }
}

fn luma(rgb: [u8; 3]) -> u8 {
    let [red, green, blue] = rgb.map(u32::from);
    ((red * 299 + green * 587 + blue * 114 + 500) / 1000) as u8
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rectangular_input_is_never_too_narrow_for_300_cells() {
        let input: Input = toml::from_str(
            "width = 416\nheight = 416\nlayout = 'nchw'\ntype = 'float32'\ncolor = 'rgb'\nscale = 1
            mean = [0, 0, 0]\nstd = [1, 1, 1]\nresize = 'letterbox'\nrectangular = 32",
        )
        .unwrap();
        for (picture, tensor) in
            [((1920, 1080), (416, 256)), ((4096, 256), (416, 64)), ((1, 3000), (64, 416))]
        {
            let placement = Placement::of(Size::new(picture.0, picture.1), &input);
            assert_eq!(placement.tensor, Size::new(tensor.0, tensor.1));
        }
    }
}
