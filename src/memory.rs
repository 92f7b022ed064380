//! Keeping the C allocator from hoarding.

/// By default glibc keeps eight arenas for each core and stops returning large blocks once it has
/// seen one freed. Both leave tens of megabytes resident that nothing uses.
#[cfg(target_env = "gnu")]
#[expect(unsafe_code, reason = "glibc is tuned through its C interface")]
pub fn tune_allocator() {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    // SAFETY: these take plain numbers, and no other thread has started yet.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, cores as i32);
        // Above a typical picture, so that each does not pay for fresh pages.
        libc::mallopt(libc::M_MMAP_THRESHOLD, 1 << 20);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 4 << 20);
    }
}

#[cfg(not(target_env = "gnu"))]
pub fn tune_allocator() {}

/// Opening an index or a model, or a run of pictures, frees megabytes that glibc would keep.
#[cfg(target_env = "gnu")]
#[expect(unsafe_code, reason = "glibc is tuned through its C interface")]
pub fn release_freed() {
    // SAFETY: it takes a plain number, and any thread may call it.
    unsafe { libc::malloc_trim(0) };
}

#[cfg(not(target_env = "gnu"))]
pub fn release_freed() {}
