package org.hashkv;

/** Creates the threads of this package. */
final class Daemons {
    private Daemons() {}

    /** The thread may outlive the application that starts it, so it inherits nothing from the caller. */
    static Thread unstarted(String name, Runnable task) {
        Thread thread = Thread.ofPlatform().name(name).daemon().inheritInheritableThreadLocals(false).unstarted(task);
        thread.setContextClassLoader(null);
        return thread;
    }
}
