use memchr::memmem;

use super::*;

const END: &[u8] = b"\xff\xd9";

/// With a restart marker after each row of blocks, as network cameras write.
fn with_restarts(part: &RgbImage) -> Vec<u8> {
    let options = "-i in -pix_fmt yuvj420p -q 3 -huffman default -threads 8 -thread_type slice";
    ffmpeg(&encode(part.clone(), ImageFormat::Png), options, "a.jpg")
}

fn progressive(part: &RgbImage) -> Vec<u8> {
    let mut transform = turbojpeg::Transform::default();
    transform.progressive = true;
    turbojpeg::transform(&transform, &jpeg(part)).unwrap().to_vec()
}

fn scans(jpeg: &[u8]) -> Vec<usize> {
    memmem::find_iter(jpeg, b"\xff\xda").collect()
}

fn restarts(jpeg: &[u8]) -> Vec<usize> {
    let is_restart = |at: &usize| jpeg[*at] == 0xff && (0xd0..=0xd7).contains(&jpeg[at + 1]);
    (scans(jpeg)[0]..jpeg.len() - 1).filter(is_restart).collect()
}

fn inserted(file: &[u8], places: &[usize], bytes: &[u8]) -> Vec<u8> {
    let mut file = file.to_vec();
    places.iter().rev().for_each(|at| drop(file.splice(at..at, bytes.iter().copied())));
    file
}

/// The same picture, with each thing that cameras do and that makes the decoder warn or wonder.
fn quirks(jpeg: &[u8]) -> Vec<(&'static str, Vec<u8>)> {
    let (end, scan) = (jpeg.len() - 2, scans(jpeg)[0]);
    vec![
        ("as it is", jpeg.to_vec()),
        ("zeros before the end", inserted(jpeg, &[end], &[0; 500])),
        ("zeros before each restart", inserted(jpeg, &restarts(jpeg), &[0; 3])),
        ("stray bytes before each restart", inserted(jpeg, &restarts(jpeg), b"\x9c\x07\xe3")),
        ("fill bytes", inserted(jpeg, &[scan, end], &[0xff; 9])),
        ("stray bytes in the header", inserted(jpeg, &[scan], b"\0\x01\x02")),
        ("stray bytes after the end", [jpeg, b"\x01\xfe\x03\xff\xda\0"].concat()),
        ("no end", jpeg[..end].to_vec()),
        ("an unknown JFIF", with_segment(jpeg, 0xe0, b"JFIF\0\x02\x01\0\0\x01\0\x01\0\0")),
        ("a broken ICC profile", with_segment(jpeg, 0xe2, b"ICC_PROFILE\0\x07\x01junk")),
        ("a broken EXIF", with_segment(jpeg, 0xe1, b"Exif\0\0MM\xff\xff")),
    ]
}

#[test]
fn a_whole_jpeg_passes_whatever_its_quirks() {
    let (daemon, part) = (inspector(), sound_part());
    assert!(restarts(&with_restarts(&part)).len() >= 7);
    for (kind, jpeg) in [
        ("plain", jpeg(&part)),
        ("restarts", with_restarts(&part)),
        ("progressive", progressive(&part)),
    ] {
        for (quirk, file) in quirks(&jpeg) {
            assert_is(&judge(&daemon, &file), "pass", format!("{kind} with {quirk}"));
        }
    }
    let plain = jpeg(&part);
    let (tables, scan) = (memmem::find(&plain, b"\xff\xc4").unwrap(), scans(&plain)[0]);
    let of_a_stream = [&plain[..tables], &plain[scan..plain.len() - 2], b"\r\n--next picture\r\n"];
    assert_is(
        &judge(&daemon, &of_a_stream.concat()),
        "pass",
        "no tables, and a boundary for an end",
    );
}

#[test]
fn a_jpeg_that_lacks_part_of_its_data_is_stored_with_an_error() {
    let (daemon, part) = (inspector(), sound_part());
    let (plain, marked, layered) = (jpeg(&part), with_restarts(&part), progressive(&part));
    let (half, marks) = (plain.len() / 2, restarts(&marked));
    let damaged = [
        ("lower rows missing", [&plain[..half], END].concat()),
        ("lower rows zeroed", [&plain[..half], &[0; 20_000], END].concat()),
        ("rows doubled", [&plain[..half + 1460], &plain[half..]].concat()),
        ("an interval emptied", [&marked[..marks[2] + 2], &marked[marks[3]..]].concat()),
        ("an interval missing", [&marked[..marks[2]], &marked[marks[3]..]].concat()),
        ("the last scan missing", [&layered[..*scans(&layered).last().unwrap()], END].concat()),
    ];
    for (case, file) in &damaged {
        let outcome = judge(&daemon, file);
        assert_is(&outcome, "error", case);
        assert_has(&outcome, "part of the JPEG's data is missing or garbled");
    }
    assert_eq!(daemon.status()["media"], damaged.len());
}

#[test]
fn a_dented_part_never_passes_for_a_hole_in_its_picture() {
    let (daemon, part) = (inspector(), dented_part());
    // The harmless warnings come first, and are all that the decoder words.
    let jpegs = [jpeg(&part), with_restarts(&part), progressive(&part)];
    let mut files: Vec<_> = jpegs.iter().flat_map(|it| quirks(it)).map(|(_, file)| file).collect();
    files.extend(vec![encode(part.clone(), ImageFormat::Png); 4]);
    for seed in 0..scaled(500) {
        let mut random = seeded(seed);
        let file = files.choose(&mut random).unwrap();
        let start = random.random_range(file.len() / 8..file.len() * 5 / 8);
        let hole = start..start + random.random_range(file.len() / 16..file.len() / 3);
        let outcome = judge(&daemon, &with_hole(file, hole, &mut random));
        assert!(!outcome.starts_with("pass"), "seed {seed}");
    }
}

#[test]
fn a_picture_of_any_other_format_that_is_cut_short_is_refused() {
    let daemon = inspector();
    let png = encode(sound_part(), ImageFormat::Png);
    for (options, name) in [
        ("", "a.png"),
        ("-flags +ildct", "interlaced.png"),
        ("", "a.bmp"),
        ("-pix_fmt pal8", "palette.bmp"),
        ("", "a.ppm"),
        ("", "a.webp"),
        ("-lossless 1", "lossless.webp"),
        ("", "a.tiff"),
    ] {
        let file = ffmpeg(&png, &format!("-i in {options}"), name);
        assert_is(&judge(&daemon, &file), "pass", name);
        assert_is(&judge(&daemon, &file[..file.len() * 3 / 4]), "refused", name);
    }
}
