//! Memory for index tables. It is either zeroed memory, on huge pages for a large index, or a private mapping of a
//! file.

use std::fs::File;
use std::ops::Deref;
use std::os::unix::fs::FileExt;
use std::ptr::{self, NonNull};
use std::sync::atomic::AtomicU64;
use std::{io, slice};

use memmap2::{MmapMut, MmapOptions};
use rustix::param::page_size;

use super::inheritance::ListedMapping;
use super::{fork, os};

const HUGE_PAGE: usize = 2 << 20;
/// A block of at most this many cache lines is allocated on the heap. An index with such small tables would not fill
/// two huge pages.
pub const HEAP_LINES: usize = 128;
/// Heap blocks are rounded up to a multiple of this. Rounding to whole pages would waste most of a small table's memory
/// on systems with large pages.
const HEAP_STEP_LINES: usize = 64;
const MAX_REGION: usize = 128 << 20;

/// One cache line.
#[derive(Default)]
#[repr(C, align(64))]
pub struct Line(pub [AtomicU64; 8]);

/// Cache lines that go back to the system when dropped.
pub struct Block {
    lines: NonNull<[Line]>,
    /// The mapping that owns the lines. `None` for a block on the heap.
    owner: Option<Box<dyn Send>>,
}

// SAFETY: a block owns its lines, which are atomics.
unsafe impl Send for Block {}
// SAFETY: as above.
unsafe impl Sync for Block {}

impl Block {
    pub fn on_heap(lines: usize) -> Self {
        let boxed: Box<[Line]> = (0..lines).map(|_| Line::default()).collect();
        Self { lines: NonNull::from(Box::leak(boxed)), owner: None }
    }

    /// Maps part of an immutable file, copy-on-write. Processes share its pages until they write to them. Writes never
    /// reach the file.
    ///
    /// `companion` is dropped with the block.
    pub fn copy_on_write(file: &File, offset: u64, lines: usize, companion: Box<dyn Send>) -> io::Result<Self> {
        // SAFETY: the mapping is private, and the store replaces such files and never rewrites them.
        let mut map = unsafe { MmapOptions::new().offset(offset).len(lines * size_of::<Line>()).map_copy(file) }?;
        let start = NonNull::new(map.as_mut_ptr().cast::<Line>()).filter(|start| start.is_aligned());
        let start = start.ok_or(io::ErrorKind::InvalidInput)?;
        map.advise(memmap2::Advice::Random)?;
        os::read_ahead_for_private_mapping(&map, file, offset)?;
        // Read the pages now, so that an I/O error is returned here and does not raise SIGBUS during the checksum.
        prefault(&map, file, offset)?;
        let owner = Box::new((ListedMapping::new(map.as_ptr(), map.len()), map, companion));
        Ok(Self { lines: NonNull::slice_from_raw_parts(start, lines), owner: Some(owner) })
    }

    pub fn as_bytes_mut(&mut self) -> &mut [u8] {
        // SAFETY: the borrow is exclusive, a line has no padding, and any bytes make a valid line.
        unsafe { slice::from_raw_parts_mut(self.lines.as_ptr().cast(), self.lines.len() * size_of::<Line>()) }
    }
}

/// Loads the pages of `map`, which maps `file` from `offset`. Returns an error where an access would raise SIGBUS.
fn prefault(map: &MmapMut, file: &File, offset: u64) -> io::Result<()> {
    const STEP: usize = 64 << 10;
    if let Some(advice) = os::FAULT_IN {
        match map.advise(advice) {
            // Linux before 5.14 does not support this advice.
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => {}
            outcome => return outcome,
        }
    }
    // Reading the file also puts its pages in the page cache.
    let mut buffer = vec![0; STEP.min(map.len())];
    for at in (0..map.len()).step_by(STEP) {
        file.read_exact_at(&mut buffer[..STEP.min(map.len() - at)], offset + at as u64)?;
    }
    Ok(())
}

impl Deref for Block {
    type Target = [Line];

    #[inline]
    fn deref(&self) -> &[Line] {
        // SAFETY: the lines are initialised and live as long as the block.
        unsafe { self.lines.as_ref() }
    }
}

impl Drop for Block {
    fn drop(&mut self) {
        if self.owner.is_none() {
            // SAFETY: without an owner, the lines came from `Box::leak`.
            drop(unsafe { Box::from_raw(self.lines.as_ptr()) });
        }
    }
}

/// A bump allocator that takes blocks from a large region, so that neighbouring blocks share huge pages.
///
/// Tables are freed in roughly the order of their allocation, so a huge page that is partly freed is soon freed fully.
#[derive(Default)]
pub struct Arena {
    unused: Option<Pages>,
    /// The size of the last region. Each region is twice as large as the one before, so a small index takes little
    /// address space.
    region_bytes: usize,
}

impl Arena {
    /// Rounds `lines` up to the size that an allocation would really take.
    pub fn round_up(lines: usize) -> usize {
        lines.next_multiple_of(if Self::is_for_heap(lines) { HEAP_STEP_LINES } else { page_size() / size_of::<Line>() })
    }

    /// Blocks of up to two pages go on the heap. Two pages hold at least [`HEAP_LINES`] lines.
    fn is_for_heap(lines: usize) -> bool {
        lines * size_of::<Line>() <= 2 * page_size()
    }

    pub fn allocate(&mut self, lines: usize) -> io::Result<Block> {
        if Self::is_for_heap(lines) {
            return Ok(Block::on_heap(lines));
        }
        let pages = self.cut(Self::round_up(lines) * size_of::<Line>())?;
        Ok(Block { lines: NonNull::slice_from_raw_parts(pages.start.cast(), lines), owner: Some(Box::new(pages)) })
    }

    fn cut(&mut self, bytes: usize) -> io::Result<Pages> {
        if let Some(unused) = self.unused.as_mut().filter(|unused| unused.len >= bytes) {
            return Ok(unused.split_off_front(bytes));
        }
        let largest = MAX_REGION.min(super::address_space_limit() as usize / 64).next_multiple_of(HUGE_PAGE);
        self.region_bytes = (self.region_bytes * 2).clamp(HUGE_PAGE, largest.max(HUGE_PAGE));
        let mut region = Pages::map(self.region_bytes.max(bytes) + HUGE_PAGE)?;
        drop(region.split_off_front(region.start.align_offset(HUGE_PAGE)));
        Ok(self.unused.insert(region).split_off_front(bytes))
    }
}

/// An owned run of anonymous pages. A forked child does not get them: it builds an index of its own.
struct Pages {
    start: NonNull<u8>,
    len: usize,
    generation: u32,
}

// SAFETY: the pages belong to no thread.
unsafe impl Send for Pages {}

impl Pages {
    fn map(len: usize) -> io::Result<Self> {
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANON;
        // SAFETY: a new mapping at an address of the kernel's choice disturbs nothing.
        let start = unsafe { libc::mmap(ptr::null_mut(), len, access, flags, -1, 0) };
        if start == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        let start = NonNull::new(start).ok_or_else(io::Error::last_os_error)?;
        os::dedicate_to_index(ptr::slice_from_raw_parts_mut(start.as_ptr().cast(), len));
        Ok(Self { start: start.cast(), len, generation: fork::generation() })
    }

    fn split_off_front(&mut self, len: usize) -> Self {
        assert!(len <= self.len);
        let front = Self { start: self.start, len, generation: self.generation };
        // SAFETY: the sum stays within the mapping, or at its end.
        self.start = unsafe { self.start.add(len) };
        self.len -= len;
        front
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        if self.len > 0 && self.generation == fork::generation() {
            // SAFETY: the pages are ours alone, and nothing borrows them any more.
            unsafe { libc::munmap(self.start.as_ptr().cast(), self.len) };
        }
    }
}

#[test]
fn freeing_a_block_leaves_its_neighbours_whole() {
    if let Ok(simulated) = std::env::var("HASHKV_TEST_PAGE_SIZE") {
        assert_eq!(page_size().to_string(), simulated);
    }
    let mut arena = Arena::default();
    let mut blocks: Vec<_> = (1..6_000).step_by(61).map(|lines| arena.allocate(lines).unwrap()).collect();
    blocks.iter_mut().for_each(|block| block.as_bytes_mut().fill(1));
    blocks.retain(|block| block.len() % 2 == 0);
    assert!(blocks.iter_mut().all(|block| block.as_bytes_mut().iter().all(|&byte| byte == 1)));
    assert!((HEAP_LINES..6_000).all(|lines| (lines..lines * 3 / 2).contains(&Arena::round_up(lines))));
}
