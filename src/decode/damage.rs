//! Why pixels may not be what the camera saw, in the words that a verdict's reason uses.

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Damage {
    #[error("part of the JPEG's data is missing or garbled")]
    Jpeg,
    #[error("it was taken from damaged video")]
    FromDamagedVideo,
    #[error("packets were lost on the way from the camera, and no whole key frame has come since")]
    LostPackets,
    #[error("the decoder found errors in its data, or in a frame that it builds on")]
    DecoderErrors,
    #[error("a frame that it builds on is missing")]
    MissingFrame,
    #[error("the video has had no whole key frame yet")]
    NoKeyFrame,
    #[error("part of the file is missing or cannot be read")]
    Unreadable,
}

/// What is left where a disk or a buffer lost data. It finds every run of 15 or more, at little cost.
pub fn has_run_of_zeros(bytes: &[u8]) -> bool {
    bytes.as_chunks().0.contains(&[0; 8])
}
