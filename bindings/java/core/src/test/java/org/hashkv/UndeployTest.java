package org.hashkv;

import static org.hashkv.Programs.assertMentions;
import static org.hashkv.Programs.output;

import java.io.File;
import java.lang.foreign.Arena;
import java.lang.ref.Reference;
import java.lang.ref.WeakReference;
import java.net.URL;
import java.net.URLClassLoader;
import java.nio.file.Path;
import java.time.Duration;
import java.util.List;
import java.util.function.Consumer;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.api.io.TempDir;

/** An application that has closed its stores can be unloaded, as a servlet container does it. */
class UndeployTest {
    @TempDir
    Path folder;

    @Test
    void withTheJarInsideTheApplication() throws Exception {
        assertMentions(output(Programs.java(List.of(), Container.class, folder, "inside")), "released 2");
    }

    @Test
    void withOneNativeLibraryForAllApplications() throws Exception {
        List<String> flags = List.of("-Dhashkv.library=" + Programs.LIBRARY);
        assertMentions(output(Programs.java(flags, Container.class, folder, "inside")), "released 2");
    }

    @Test
    void withTheJarInTheContainer() throws Exception {
        assertMentions(output(Programs.java(List.of(), Container.class, folder, "shared")), "released 2");
    }

    /** Uses every feature that holds native resources, and keeps the objects in static fields. */
    public static final class Application implements Consumer<Path> {
        static List<Object> kept;

        public Application() {}

        @Override
        public void accept(Path folder) {
            byte[] key = {1};
            try (HashKV db = HashKV.open(folder); Arena arena = Arena.ofConfined()) {
                db.put(key, key);
                db.getPinned(key, arena);
                db.compact((_, _) -> true);
                Changes feed = db.changes(db.bookmark(), Duration.ofMillis(1));
                feed.hasNext();
                kept = List.of(
                        db, db.namespace("other"), db.snapshot(), db.transaction(), db.scan(), new Batch(), feed);
                db.put(new byte[70_000], key);
                throw new AssertionError("the key was not refused");
            } catch (TooLargeException expected) {
                if (!expected.getMessage().replace(",", "").contains("70000")) {
                    throw expected;
                }
            }
        }
    }

    static final class Container {
        public static void main(String[] arguments) throws Exception {
            String[] classPath = System.getProperty("java.class.path").split(File.pathSeparator);
            URL[] jar = {Path.of(classPath[0]).toUri().toURL()};
            URL classes = Path.of(classPath[1]).toUri().toURL();
            boolean shared = arguments[1].equals("shared");
            ClassLoader parent = new URLClassLoader(shared ? jar : new URL[0], ClassLoader.getPlatformClassLoader());
            URL[] own = shared ? new URL[] {classes} : new URL[] {jar[0], classes};
            int released = 0;
            for (int deployment = 0; deployment < 2; deployment++) {
                Reference<ClassLoader> loader = deploy(own, parent, Path.of(arguments[0]));
                for (int tries = 0; tries < 200 && !loader.refersTo(null); tries++) {
                    System.gc();
                    Thread.sleep(20);
                }
                released += loader.refersTo(null) ? 1 : 0;
            }
            System.out.println("released " + released);
            Reference.reachabilityFence(parent);
        }

        @SuppressWarnings("unchecked")
        private static Reference<ClassLoader> deploy(URL[] jars, ClassLoader parent, Path folder) throws Exception {
            try (URLClassLoader loader = new URLClassLoader(jars, parent)) {
                Thread.currentThread().setContextClassLoader(loader);
                Class<?> application = loader.loadClass("org.hashkv.UndeployTest$Application");
                ((Consumer<Path>) application.getConstructor().newInstance()).accept(folder);
                Thread.currentThread().setContextClassLoader(null);
                return new WeakReference<>(loader);
            }
        }
    }
}
