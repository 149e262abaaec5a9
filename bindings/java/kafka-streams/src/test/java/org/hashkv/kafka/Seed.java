package org.hashkv.kafka;

/** The seed of the random tests. */
final class Seed {
    static final long VALUE = Long.parseLong(System.getenv().getOrDefault("HASHKV_SEED", "1"));
    static final String REPLAY = "HASHKV_SEED=" + VALUE;

    private Seed() {}
}
