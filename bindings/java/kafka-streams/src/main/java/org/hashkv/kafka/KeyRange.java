package org.hashkv.kafka;

import org.hashkv.Scan;

/** The stored keys from {@code first} through {@code last}, and the direction in which to read them. */
record KeyRange(byte[] first, byte[] last, boolean reversed) {
    Scan scan() {
        Scan scan = Scan.all().from(first).through(last);
        return reversed ? scan.reverse() : scan;
    }
}
