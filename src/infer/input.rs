//! A region of a picture to a model's input tensor.

use fast_image_resize::{
    FilterType, PixelType, ResizeAlg, ResizeOptions, Resizer,
    images::{Image, ImageRef},
};
use image::RgbImage;
use ndarray::ArrayView4;

use super::{
    Corners, WHOLE,
    manifest::{Color, Input},
};
use crate::domain::{Error, Result, Size};

/// The grey that YOLO models are trained to see as nothing.
const PADDING: f32 = 114.0;

/// Where the picture lies in the tensor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Placement {
    pub tensor: Size,
    pub picture: Size,
}

impl Placement {
    /// From the tensor's pixels to fractions of the picture.
    pub fn to_fractions(self, [x0, y0, x1, y1]: [f32; 4]) -> Corners {
        let (width, height) = (self.picture.width as f32, self.picture.height as f32);
        [x0 / width, y0 / height, x1 / width, y1 / height]
    }
}

/// Buffers that are kept from one picture to the next.
#[derive(Default)]
pub struct Feeder {
    resizer: Resizer,
    resized: Vec<u8>,
    tensor: Vec<f32>,
    padded_for: Option<Placement>,
}

impl Feeder {
    pub fn fill(
        &mut self,
        input: &Input,
        pixels: &RgbImage,
        region: Corners,
    ) -> Result<(ArrayView4<'_, f32>, Placement)> {
        let (width, height) = (f64::from(pixels.width()), f64::from(pixels.height()));
        let [left, top] = [f64::from(region[0]) * width, f64::from(region[1]) * height];
        let across = (f64::from(region[2]) * width).min(width) - left;
        let down = (f64::from(region[3]) * height).min(height) - top;
        let picture = Size::new((across.round() as u32).max(1), (down.round() as u32).max(1))
            .fitted(input.size());
        let tensor = input.rectangular.map_or(input.size(), |step| {
            Size::new(
                picture.width.next_multiple_of(step.get()),
                picture.height.next_multiple_of(step.get()),
            )
        });

        let is_ready = region == WHOLE && pixels.dimensions() == (picture.width, picture.height);
        if !is_ready {
            self.resized.resize(picture.pixels() as usize * 3, 0);
            let source = ImageRef::new(pixels.width(), pixels.height(), pixels, PixelType::U8x3)
                .map_err(Error::internal)?;
            let mut target = Image::from_slice_u8(
                picture.width,
                picture.height,
                &mut self.resized,
                PixelType::U8x3,
            )
            .map_err(Error::internal)?;
            let options = ResizeOptions::new()
                .resize_alg(ResizeAlg::Convolution(FilterType::Bilinear))
                .crop(left, top, across, down);
            self.resizer.resize(&source, &mut target, &options).map_err(Error::internal)?;
        }
        let placement = Placement { tensor, picture };
        // The padding is written only when it moves, which for one camera is never.
        if self.padded_for.replace(placement) != Some(placement) {
            self.tensor.clear();
            self.tensor.resize(tensor.pixels() as usize * 3, PADDING);
        }
        let (first, rest) = self.tensor.split_at_mut(tensor.pixels() as usize);
        let (green, last) = rest.split_at_mut(tensor.pixels() as usize);
        let planes =
            if input.color == Color::Bgr { [last, green, first] } else { [first, green, last] };
        let [red, green, blue] = planes.map(|plane| plane.chunks_exact_mut(tensor.width as usize));
        let rgb = if is_ready { pixels.as_raw() } else { &self.resized };
        for (row, ((red, green), blue)) in rgb
            .as_chunks::<3>()
            .0
            .chunks_exact(picture.width as usize)
            .zip(red.zip(green).zip(blue))
        {
            for (pixel, ((red, green), blue)) in row.iter().zip(red.iter_mut().zip(green).zip(blue))
            {
                [*red, *green, *blue] = pixel.map(f32::from);
            }
        }
        let shape = (1, 3, tensor.height as usize, tensor.width as usize);
        Ok((ArrayView4::from_shape(shape, &self.tensor).map_err(Error::internal)?, placement))
    }
}
