//! Opening a clip's file with FFmpeg.

use std::{ffi::CString, os::unix::ffi::OsStrExt, path::Path, ptr};

use ffmpeg_next::{self as ffmpeg, Dictionary, codec, ffi, format::context::Input};

use super::{broken, complaints, container::Ending};
use crate::domain::{Error, Format, Result};

pub const CODECS: [codec::Id; 13] = {
    use codec::Id::*;
    [
        H264, HEVC, MJPEG, MPEG4, VP8, VP9, AV1, MPEG1VIDEO, MPEG2VIDEO, MSMPEG4V3, FLV1, FFV1,
        RAWVIDEO,
    ]
};

/// It reads the container's header, and decodes nothing.
#[expect(unsafe_code, reason = "ffmpeg-next cannot open a file without decoding some of it")]
pub fn open(path: &Path, format: Format, ending: Ending) -> Result<Input> {
    complaints::take_over_log();
    // FFmpeg's own probe cannot tell a short stream of JPEGs from one picture, so it is told.
    let name = match format {
        Format::Mkv => c"matroska",
        Format::H264 => c"h264",
        Format::H265 => c"hevc",
        Format::Mjpeg => c"mjpeg",
        Format::Avi => c"avi",
        Format::Flv => c"flv",
        Format::Ts => c"mpegts",
        Format::Mpg => c"mpeg",
        Format::Dav => c"dhav",
        _ => c"mov",
    };
    let protocol = match ending {
        Ending::LacksPieces(length) => format!("subfile,,start,0,end,{length},,:file:"),
        Ending::Whole | Ending::Truncated => "file:".into(),
    };
    let address = [protocol.as_bytes(), std::path::absolute(path)?.as_os_str().as_bytes()].concat();
    let address = CString::new(address).map_err(Error::invalid)?;
    // With these alone, a playlist in an upload cannot make FFmpeg read anything else.
    let mut options = Dictionary::new();
    options.set("protocol_whitelist", "file,subfile");
    options.set("format_whitelist", "mov,matroska,h264,hevc,mjpeg,avi,flv,mpegts,mpeg,dhav");
    // Or it would decode sound and cover art too, whatever their size.
    let decoders = CODECS.into_iter().filter_map(ffmpeg::decoder::find);
    options
        .set("codec_whitelist", &Vec::from_iter(decoders.map(|it| it.name().to_owned())).join(","));
    // SAFETY: both texts end in a zero, the demuxer is null or a static table of the library, and
    // the options and the opened file each get one owner back.
    unsafe {
        let demuxer = ffi::av_find_input_format(name.as_ptr());
        if demuxer.is_null() {
            return Err(Error::internal(format!("this FFmpeg cannot read {format:?}")));
        }
        let (mut input, mut options) = (ptr::null_mut(), options.disown());
        let status = ffi::avformat_open_input(&mut input, address.as_ptr(), demuxer, &mut options);
        Dictionary::own(options);
        if status < 0 {
            Err(broken("clip", ffmpeg::Error::from(status)))
        } else {
            Ok(Input::wrap(input))
        }
    }
}

/// Finds out what its streams are, for which FFmpeg decodes their first frames.
#[expect(unsafe_code, reason = "ffmpeg-next does this only as it opens a file")]
pub fn study(mut input: Input) -> Result<Input> {
    // SAFETY: the file is open, and the options may be null.
    match unsafe { ffi::avformat_find_stream_info(input.as_mut_ptr(), ptr::null_mut()) } {
        0.. => Ok(input),
        status => Err(broken("clip", ffmpeg::Error::from(status))),
    }
}

/// An FFmpeg that is too old for H.265 in FLV takes it for no codec, or for an ancient one.
pub fn flv_advice(input: &Input, id: codec::Id) -> Option<String> {
    let may_be_h265 = matches!(id, codec::Id::None | codec::Id::FLASHSV);
    (input.format().name().contains("flv") && may_be_h265).then(|| {
        "this FFmpeg cannot read the video in this FLV. If it is H.265, camgate must be built with \
         FFmpeg 8.0 or later (6.1 for enhanced FLV); or use the camera's RTSP address, or H.264"
            .into()
    })
}
