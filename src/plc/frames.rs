//! Keeping from the Modbus library a frame on which it would panic.

use std::io;

use bytes::BytesMut;
use futures_util::{StreamExt, stream::BoxStream};
use tokio::{
    io::{Join, join},
    net::{TcpStream, tcp::OwnedWriteHalf},
};
use tokio_util::{codec::LengthDelimitedCodec, io::StreamReader};

const LONGEST_FRAME: usize = 260;
const WRITE_MULTIPLE_COILS: u8 = 15;

pub type Sifted =
    Join<StreamReader<BoxStream<'static, io::Result<BytesMut>>, BytesMut>, OwnedWriteHalf>;

/// Reading from it fails at a frame that is too long or too short.
pub fn sifted(stream: TcpStream) -> Sifted {
    let (from_plc, to_plc) = stream.into_split();
    // The fifth and sixth bytes say how many follow them.
    let frames = LengthDelimitedCodec::builder()
        .length_field_offset(4)
        .length_field_length(2)
        .length_adjustment(6)
        .num_skip(0)
        .max_frame_length(LONGEST_FRAME)
        .new_read(from_plc);
    join(StreamReader::new(frames.map(|frame| require_whole(frame?)).boxed()), to_plc)
}

fn require_whole(frame: BytesMut) -> io::Result<BytesMut> {
    let is_whole = match frame.get(7..) {
        Some(&[WRITE_MULTIPLE_COILS, _, _, high, low, bytes, ..]) => {
            u16::from_be_bytes([high, low]) <= u16::from(bytes) * 8
        }
        request => request.is_some_and(|request| !request.is_empty()),
    };
    if is_whole { Ok(frame) } else { Err(io::Error::other("its frame is too short")) }
}
