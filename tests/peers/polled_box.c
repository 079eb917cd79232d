/* A controller box for one following unit "pv", built on the exported header alone.
 * Usage: polled_box [replay]. It polls 127.0.0.1, and prints each thing that it does.
 * With "replay" it takes lines of "MILLISECONDS HEX" from stdin as the answers instead, and prints each verdict. */
#define _POSIX_C_SOURCE 200809L
#include <arpa/inet.h>
#include <math.h>
#include <poll.h>
#include <stdio.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

#include "gridkeel_boxes.h"

static gk_box box = GK_BOX_ROOF_INIT;
static float shown[GK_BOX_ROOF_REPORT_VALUES], ordered[GK_BOX_ROOF_ORDER_VALUES];
static uint8_t out[GK_BOX_ROOF_REPORT_BYTES], in[GK_BOX_ROOF_ORDER_BYTES + 1];

static uint32_t now_ms(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint32_t)(now.tv_sec * 1000 + now.tv_nsec / 1000000);
}

static int replay(void) {
    const uint32_t sent_ms = 0xFFFFFFF0u; /* the clock wraps on the way */
    unsigned taken_ms;
    char hex[512];
    while (scanf("%u %511s", &taken_ms, hex) == 2) {
        size_t length = 0;
        while (length < sizeof in && 2 * length < strlen(hex) && sscanf(hex + 2 * length, "%2hhx", &in[length]) == 1)
            length++;
        box.poll = 0; /* so every answer must be to poll 1 */
        gk_write_report(&box, shown, sent_ms, out);
        printf("%d\n", gk_read_order(&box, in, length, sent_ms + taken_ms, ordered));
    }
    return 0;
}

int main(int argc, char **argv) {
    if (argc > 1 && strcmp(argv[1], "replay") == 0) return replay();
    struct sockaddr_in service = {.sin_family = AF_INET, .sin_port = htons(GK_BOX_ROOF_PORT)};
    service.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
    struct pollfd line = {.fd = socket(AF_INET, SOCK_DGRAM, 0), .events = POLLIN};
    if (connect(line.fd, (struct sockaddr *)&service, sizeof service) != 0) return 1;
    setvbuf(stdout, NULL, _IOLBF, 0);
    alarm(60); /* never outlive a test */

    box.poll = now_ms();
    shown[GK_BOX_ROOF_REPORT_PV_P_KW] = 12.5f;
    shown[GK_BOX_ROOF_REPORT_PV_V_PU] = NAN;
    for (;;) {
        send(line.fd, out, gk_write_report(&box, shown, now_ms(), out), 0);
        gk_action action = GK_IGNORED;
        while (action == GK_IGNORED && poll(&line, 1, 200) > 0) {
            const ssize_t length = recv(line.fd, in, sizeof in, 0);
            if (length > 0) action = gk_read_order(&box, in, (size_t)length, now_ms(), ordered);
        }
        if (action == GK_APPLY) {
            memcpy(&shown[GK_BOX_ROOF_REPORT_PV_P_SET_KW], ordered, sizeof ordered);
            printf("apply %.9g\n", (double)ordered[GK_BOX_ROOF_ORDER_PV_P_SET_KW]);
        }
        if (action == GK_RENEW) puts("renew");
        poll(NULL, 0, 20);
    }
}
