//! Pictures and clips that the tests make.

use std::{fs, io::Cursor, process::Command, sync::LazyLock};

use image::{DynamicImage, ImageFormat, RgbImage, imageops};
use md5::{Digest, Md5};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::*;

/// A 512x512 photo of one person, as a PNG and as a JPEG.
pub static ASTRONAUT: LazyLock<Vec<u8>> = LazyLock::new(|| sample("astronaut"));
pub static PERSON: LazyLock<Vec<u8>> = LazyLock::new(|| jpeg(&pixels(&ASTRONAUT)));
/// Where the model finds her.
pub const PERSON_BOX: [f64; 4] = [20.0, 14.0, 362.0, 508.0];

pub fn sample(name: &str) -> Vec<u8> {
    fs::read(ASSETS.join(format!("samples/{name}.png"))).unwrap()
}

pub fn seeded(seed: u64) -> StdRng {
    StdRng::seed_from_u64(seed)
}

pub fn md5(bytes: &[u8]) -> String {
    hex::encode(Md5::digest(bytes))
}

pub fn pixels(bytes: &[u8]) -> RgbImage {
    if !bytes.starts_with(b"\xff\xd8") {
        return image::load_from_memory(bytes).unwrap().into_rgb8();
    }
    let image = turbojpeg::decompress(bytes, turbojpeg::PixelFormat::RGB).unwrap();
    RgbImage::from_raw(image.width as u32, image.height as u32, image.pixels).unwrap()
}

pub fn jpeg(image: &RgbImage) -> Vec<u8> {
    let (width, height) = (image.width() as usize, image.height() as usize);
    let image = turbojpeg::Image {
        pixels: &image.as_raw()[..],
        width,
        pitch: width * 3,
        height,
        format: turbojpeg::PixelFormat::RGB,
    };
    turbojpeg::compress(image, 92, turbojpeg::Subsamp::Sub2x2).unwrap().to_vec()
}

pub fn encode(image: impl Into<DynamicImage>, format: ImageFormat) -> Vec<u8> {
    let mut bytes = Cursor::new(Vec::new());
    image.into().write_to(&mut bytes, format).unwrap();
    bytes.into_inner()
}

/// A sample photo, a little moved and brightened for each `view`.
pub fn view_of(name: &str, view: u32) -> Vec<u8> {
    let photo = pixels(&sample(name));
    let moved = imageops::crop_imm(&photo, view * 2, view, photo.width() - 20, photo.height() - 10);
    jpeg(&imageops::brighten(&moved.to_image(), view as i32 * 2))
}

/// A small picture with nothing in it.
pub fn blank() -> Vec<u8> {
    jpeg(&RgbImage::from_pixel(64, 48, [90, 120, 150].into()))
}

/// A BMP of about `bytes` bytes that nothing can compress.
pub fn noise(bytes: usize, seed: u64) -> Vec<u8> {
    let mut bmp = encode(RgbImage::new(1024, 1), ImageFormat::Bmp);
    let rows = bytes.div_ceil(3072);
    bmp[22..26].copy_from_slice(&(rows as u32).to_le_bytes());
    bmp.resize(54 + rows * 3072, 0);
    rand::rngs::SmallRng::seed_from_u64(seed).fill(&mut bmp[54..]);
    bmp
}

/// The same picture with other bytes.
pub fn with_segment(jpeg: &[u8], marker: u8, content: &[u8]) -> Vec<u8> {
    [&jpeg[..2], &[0xff, marker], &(content.len() as u16 + 2).to_be_bytes(), content, &jpeg[2..]]
        .concat()
}

pub fn unique(jpeg: &[u8], tag: impl ToString) -> Vec<u8> {
    with_segment(jpeg, 0xfe, tag.to_string().as_bytes())
}

pub fn with_orientation(jpeg: &[u8], orientation: u8) -> Vec<u8> {
    let exif =
        [b"Exif\0\0MM\0*\0\0\0\x08\0\x01\x01\x12\0\x03\0\0\0\x01\0", &[orientation][..], &[0; 6]]
            .concat();
    with_segment(jpeg, 0xe1, &exif)
}

/// The mean difference of a channel.
pub fn difference(a: &RgbImage, b: &RgbImage) -> f64 {
    assert_eq!(a.dimensions(), b.dimensions());
    a.iter().zip(b.iter()).map(|(a, b)| f64::from(a.abs_diff(*b))).sum::<f64>() / a.len() as f64
}

/// What FFmpeg writes to a file named `output`. `input` is the file `in`.
pub fn ffmpeg(input: &[u8], arguments: &str, output: &str) -> Vec<u8> {
    static VERSION: LazyLock<String> =
        LazyLock::new(|| Command::new("ffmpeg").arg("-version").succeeds());
    let recipe = [VERSION.as_bytes(), input, arguments.as_bytes(), output.as_bytes()];
    let folder = made_once(&recipe, |folder| {
        fs::write(folder.join("in"), input).unwrap();
        Command::new("ffmpeg")
            .current_dir(folder)
            .args(["-v", "error"])
            .args(arguments.split_whitespace())
            .arg(output)
            .succeeds();
        fs::remove_file(folder.join("in")).unwrap();
    });
    fs::read(folder.join(output)).unwrap()
}

/// 10 frames a second, with the person in the given frames and black in the others.
pub fn person_clip(frames: u32, visible: &[(u32, u32)]) -> Vec<u8> {
    let shown: Vec<_> =
        visible.iter().map(|(first, last)| format!("between(n,{first},{last})")).collect();
    let filter = format!("scale=256:256,drawbox=t=fill:enable='not({})'", shown.join("+"));
    let arguments = format!(
        "-f image2 -loop 1 -framerate 10 -i in -frames:v {frames} -vf {filter} -pix_fmt yuv420p -preset veryfast"
    );
    ffmpeg(&PERSON, &arguments, "clip.mp4")
}

/// Ten frames a second, in which the person walks to the right and back again every eight seconds.
pub fn pacing_clip(seconds: u32) -> Vec<u8> {
    let filter = "scale=128:128,pad=832:160:352:16:gray,crop=416:160:x='210+130*cos(t*PI/4)':y=0";
    let arguments = format!(
        "-f image2 -loop 1 -framerate 10 -i in -t {seconds} -vf {filter} -pix_fmt yuv420p -preset veryfast"
    );
    ffmpeg(&PERSON, &arguments, "clip.mp4")
}

/// Each frame lies between a header and a trailer, and a key frame's header has the size and the rate.
pub fn as_dav(h264: &[u8]) -> Vec<u8> {
    const DELIMITER: &[u8] = b"\0\0\0\x01\x09";
    let mut starts = Vec::from_iter(memchr::memmem::find_iter(h264, DELIMITER));
    starts.push(h264.len());
    let mut dav = Vec::new();
    for (number, frame) in (0u32..).zip(starts.windows(2).map(|ends| &h264[ends[0]..ends[1]])) {
        let is_key = number == 0;
        let notes: &[u8] = if is_key { &[0x80, 0, 160 / 8, 120 / 8, 0x81, 0, 2, 10] } else { &[] };
        let length = (32 + notes.len() + frame.len()) as u32;
        let date = (26 << 26 | 1 << 22 | 1 << 17) + number / 10;
        dav.extend([*b"DHAV", [0xfc + u8::from(is_key), 0, 0, 0]].concat());
        dav.extend([number, length, date].map(u32::to_le_bytes).concat());
        dav.extend(
            [&(number as u16 * 100).to_le_bytes()[..], &[notes.len() as u8, 0], notes].concat(),
        );
        dav.extend([frame, b"dhav", &length.to_le_bytes()].concat());
    }
    dav
}
