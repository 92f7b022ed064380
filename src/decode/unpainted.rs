//! Finding the parts of an H.265 frame that were never decoded.
//!
//! If a slice is missing or ends early, FFmpeg says nothing, and leaves there what an older frame left
//! in the same memory. So some rows of each frame are first filled with a pattern, which must be gone.

use std::ffi::c_int;

use ffmpeg_next::{decoder, ffi, frame::Video};

const PATTERN: [u8; 8] = [0x11, 0xee, 0x05, 0x93, 0xf7, 0x2c, 0xd1, 0x4a];

/// They run through the middle of the smallest blocks, where the filters of neighbours do not reach.
fn marked_rows(height: usize) -> impl Iterator<Item = usize> {
    (8..height).step_by(16)
}

#[expect(unsafe_code, reason = "ffmpeg-next cannot set how frames are allocated")]
pub fn mark_new_frames(decoder: &mut decoder::Video) {
    // SAFETY: the context is live, and this field may be set between packets.
    unsafe { (*decoder.as_mut_ptr()).get_buffer2 = Some(marked_frame) }
}

pub fn is_partly_unpainted(frame: &Video) -> bool {
    let (rows, stride, width) = (frame.data(0), frame.stride(0), frame.width() as usize);
    marked_rows(frame.height() as usize)
        .any(|row| rows[row * stride..][..width].as_chunks().0.contains(&PATTERN))
}

#[expect(unsafe_code, reason = "FFmpeg calls it with raw pointers")]
unsafe extern "C" fn marked_frame(
    context: *mut ffi::AVCodecContext,
    frame: *mut ffi::AVFrame,
    flags: c_int,
) -> c_int {
    // SAFETY: the pointers are FFmpeg's own. Once it has allocated the frame, the first plane has
    // `height` rows of at least `width` bytes, `linesize` apart, which nothing else uses yet.
    unsafe {
        let status = ffi::avcodec_default_get_buffer2(context, frame, flags);
        let frame = &*frame;
        for row in marked_rows(frame.height as usize).filter(|_| status >= 0) {
            let start = frame.data[0].add(row * frame.linesize[0] as usize);
            std::slice::from_raw_parts_mut(start.cast(), frame.width as usize / 8).fill(PATTERN);
        }
        status
    }
}
