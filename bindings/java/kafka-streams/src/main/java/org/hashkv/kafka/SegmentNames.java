package org.hashkv.kafka;

/** The namespaces of one segment of a window or session store. */
record SegmentNames(long segment, String byKey, String byTime, String directories) {
    private static final String BY_KEY = "by-key.";
    private static final String BY_TIME = "by-time.";
    private static final String DIRECTORIES = "directories.";
    /** A cache, because every read and write needs a name and its hash code. Races are safe: entries are immutable. */
    private static final SegmentNames[] RECENT = new SegmentNames[256];

    static SegmentNames of(long segment) {
        int slot = Math.floorMod(segment, RECENT.length);
        SegmentNames names = RECENT[slot];
        if (names == null || names.segment != segment) {
            names = new SegmentNames(segment, BY_KEY + segment, BY_TIME + segment, DIRECTORIES + segment);
            RECENT[slot] = names;
        }
        return names;
    }

    static boolean isByKey(String namespace) {
        return namespace.startsWith(BY_KEY);
    }

    static boolean isOfSegment(String namespace) {
        return isByKey(namespace) || namespace.startsWith(BY_TIME) || namespace.startsWith(DIRECTORIES);
    }

    static long segmentOf(String namespace) {
        return Long.parseLong(namespace, namespace.indexOf('.') + 1, namespace.length(), 10);
    }
}
