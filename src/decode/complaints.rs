//! What FFmpeg complains of. It hides most damage as best it can and reports success, so its log is
//! the only witness.

use std::{
    cell::Cell,
    ffi::{CStr, c_char, c_int, c_void},
    sync::Once,
};

use ffmpeg_next::ffi;

/// How the messages begin that tell of a frame which others refer to and the decoder never had.
const OF_MISSING_FRAME: [&str; 2] = ["Frame num gap", "Could not find ref with POC"];
/// These tell of damage although they are logged as less than errors.
const UNDERSTATED: [&str; 3] = ["concealing ", "Error parsing NAL unit", "Packet corrupt"];
/// An error with one of these is about what accompanies the pixels, which many cameras get wrong. If
/// the pixels suffer by it, another error follows.
const HARMLESS: [&str; 11] = [
    "SEI",
    "VUI",
    "VPS",
    "SPS",
    "sps_id",
    "APP fields",
    "Invalid NAL unit",
    "mmco: unref short failure",
    "number of reference frames",
    "Invalid timestamps",
    "Invalid DTS",
];

#[derive(Clone, Copy, Default)]
pub struct Complaints {
    pub of_container: bool,
    pub of_data: bool,
    pub of_missing_frame: bool,
    /// A frame has more pixels than the decoder was allowed.
    pub of_size: bool,
}

thread_local! {
    static HEARD: Cell<Complaints> = Cell::default();
}

/// What FFmpeg says on this thread while it does `work`.
pub fn during<T>(work: impl FnOnce() -> T) -> (T, Complaints) {
    HEARD.take();
    (work(), HEARD.take())
}

/// Nothing is printed from then on, since it would bypass our log and name no request or camera.
#[expect(unsafe_code, reason = "ffmpeg-next cannot set a log callback")]
pub fn take_over_log() {
    static START: Once = Once::new();
    // SAFETY: the callback has the signature that is asked for, and may run on any thread.
    START.call_once(|| unsafe { ffi::av_log_set_callback(Some(hear)) });
}

/// The type of C's argument list differs between processors, and its values are not needed.
#[expect(unsafe_code, reason = "FFmpeg calls it with raw pointers")]
unsafe extern "C" fn hear<Arguments>(
    speaker: *mut c_void,
    level: c_int,
    template: *const c_char,
    _: Arguments,
) {
    // SAFETY: FFmpeg passes a C string, and null or a struct that begins with its class.
    let (template, is_container) = unsafe {
        let class = speaker.cast::<*const ffi::AVClass>().as_ref();
        (CStr::from_ptr(template), class == Some(&ffi::avformat_get_class()))
    };
    let template = template.to_string_lossy();
    let begins_with = |starts: &[&str]| starts.iter().any(|start| template.starts_with(start));
    let mut heard = HEARD.get();
    heard.of_size |= template.contains("exceeds specified max pixel count");
    if begins_with(&OF_MISSING_FRAME) {
        heard.of_missing_frame = true;
    } else if begins_with(&UNDERSTATED)
        || level <= ffi::AV_LOG_ERROR && !HARMLESS.iter().any(|word| template.contains(word))
    {
        heard.of_container |= is_container;
        heard.of_data |= !is_container;
    }
    HEARD.set(heard);
}
